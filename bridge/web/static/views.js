// The views and their navigation. What is shown stands in the address, as #view?key=value, so it can be a link.

import { byId, fill, having, link, make } from "./dom.js";

const HOME = "overview";
const views = new Map([[HOME, null]]); // so that its tab comes first
let shown = null;

// name: its place in the address. title: its tab, or none for a view that only links lead to.
// mount(element): builds it, once. show(query): on each arrival or change of the query. hide(): on leaving.
// visible(): whether it is offered; call drawViews() when the answer may have changed.
// refresh(query): is awaited every two seconds while the view is shown. If it throws, the page's values are marked as old.
// wants(query) and draw(now, wanted): what the view asks of /api/page at those times, and what it does with the answer.
export function addView(view) {
  views.set(view.name, { visible: () => true, ...view });
}

export function place() {
  const [name, ...query] = location.hash.slice(1).split("?");
  return { name: name || HOME, query: new URLSearchParams(query.join("?")) };
}

export function linkTo(name, query = {}) {
  const text = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== "" && value != null)).toString();
  return text ? `#${name}?${text}` : `#${name}`;
}

export function go(name, query = {}, { replace = false } = {}) {
  if (replace) location.replace(linkTo(name, query));
  else location.hash = linkTo(name, query);
}

export const shownView = () => shown;

function drawTabs() {
  const offered = [...views.values()].filter((view) => view.title && view.visible());
  const tab = (view) => having(link("", linkTo(view.name), view.title), { "aria-current": view === shown ? "page" : "false" });
  fill("views", ...offered.map(tab));
  byId("views").hidden = offered.length < 2;
}

function mount(view) {
  view.element = having(make("div", "view"), { id: `view-${view.name}`, hidden: "" });
  byId("main").append(view.element);
  view.mount?.(view.element);
}

function arrive(view) {
  if (shown) {
    shown.element.hidden = true;
    shown.hide?.();
  }
  shown = view;
  document.body.dataset.view = view.name;
  if (!view.element) mount(view);
  view.element.hidden = false;
}

function wantedView() {
  const view = views.get(place().name);
  return view?.visible() ? view : views.get(HOME);
}

function follow() {
  if (wantedView() !== shown) arrive(wantedView());
  drawTabs();
  shown.show?.(place().query);
}

export function drawViews() {
  if (!shown) return;
  if (wantedView() === shown) drawTabs();
  else follow();
}

export function startViews() {
  mount(views.get(HOME)); // Other scripts add to it, whichever view the page opens at.
  addEventListener("hashchange", follow);
  follow();
}
