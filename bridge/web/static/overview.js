// The first view: trouble, devices, points, traffic and tables, or what a search has found among them.

import { drawCharts } from "./charts.js";
import { drawDevices } from "./devices.js";
import { byId, fill, having, link, make, slot } from "./dom.js";
import { translator } from "./language.js";
import { drawPoints } from "./points.js";
import { refreshSoon } from "./refresh.js";
import { drawServices } from "./services.js";
import { drawTables } from "./tables.js";
import { drawTrouble } from "./trouble.js";
import { addView, go } from "./views.js";

const t = translator({
  Overview: "개요", Trouble: "이상", Plant: "설비 전체", "a square for each device": "기기마다 한 칸",
  Devices: "기기", Points: "포인트", "Not polled": "폴링하지 않는 포인트",
  "Requests a second": "초당 요청", "Failures a second": "초당 실패", "Mean latency, ms": "평균 응답 시간(ms)",
  Routes: "라우트", Transfers: "전송", "Status bits and heartbeats": "상태 비트와 하트비트", Handshakes: "핸드셰이크",
  Clients: "클라이언트", "Recent errors": "최근 오류", "Layout (CSV)": "주소 배치(CSV)", "Points (CSV)": "포인트 목록(CSV)",
  "Nothing matches “{q}”.": "“{q}”에 해당하는 항목이 없습니다.",
  "Search for a name, or for an address such as 40003, hr2, M100.6 or plc:D100.":
    "이름이나 주소(예: 40003, hr2, M100.6, plc:D100)로 검색하십시오.",
});
export const LONGEST_SEARCH = 100;
const SEARCHED_FOLDS = ["routes", "transfers", "signals", "handshakes"];
const limits = { causes: 5, devices: 16, points: 15, unpolled: 15, routes: 20, transfers: 20, signals: 20, handshakes: 20 };
let drawnSearch = "", openedBySearch = [];

const section = (id, ...children) => having(make("section", "", ...children), { id, hidden: "" });
const heading = (text, ...beside) => make("h2", "", `${text} `, ...beside);
const fold = (id, title) => make("details", "", make("summary", "", `${title} `, slot("span", `${id}-count`)), slot("div", id, "scroll"));
const chart = (id, title) => make("section", "", heading(title), slot("div", id, "chart"));
const download = (name, text) => having(link("button small", `api/${name}`, text), { download: name });

export const overviewActions = slot("span", "overview-actions");
const tools = make("div", "tools", download("layout.csv", t("Layout (CSV)")), download("points.csv", t("Points (CSV)")), overviewActions);

function mount(element) {
  const pair = slot("div", "pair", "pair");
  pair.append(
    make("section", "", heading(t("Devices"), slot("span", "device-count")), slot("div", "devices")),
    make("section", "", heading(t("Points"), slot("span", "point-count")), slot("div", "points"), fold("unpolled", t("Not polled"))));
  const folds = section("folds",
    fold("routes", t("Routes")), fold("transfers", t("Transfers")), fold("signals", t("Status bits and heartbeats")),
    fold("handshakes", t("Handshakes")), fold("clients", t("Clients")), fold("errors", t("Recent errors")));
  element.classList.add("live", "loading");
  element.append(
    section("trouble", heading(t("Trouble")), slot("div", "causes")),
    section("nothing"),
    slot("div", "services"),
    section("plant", heading(t("Plant"), make("span", "", t("a square for each device"))), slot("div", "map", "map")),
    pair,
    make("div", "charts", chart("rate", t("Requests a second")), chart("failures", t("Failures a second")), chart("latency", t("Mean latency, ms"))),
    folds, tools);
  element.addEventListener("click", ({ target }) => {
    const { find, more } = target.dataset;
    if (find) go("overview", { q: find });
    if (more) {
      limits[more] *= 4;
      refreshSoon();
    }
  });
}

// A new search opens the tables that it covers. They close again when it ends, unless they were open before.
function openFolds(now, q) {
  if (q === drawnSearch) return;
  drawnSearch = q;
  for (const each of openedBySearch) each.open = false;
  const ids = now.matched.points ? SEARCHED_FOLDS : [...SEARCHED_FOLDS, "unpolled"];
  openedBySearch = q ? ids.map((id) => byId(id).parentNode).filter((each) => !each.open) : [];
  for (const each of openedBySearch) each.open = true;
}

function draw(now, { q }) {
  const searching = Boolean(q);
  byId("view-overview").classList.remove("loading");
  byId("view-overview").classList.toggle("searching", searching);
  drawTrouble(now);
  drawServices(now);
  drawDevices(now, searching);
  drawPoints(now, searching);
  drawCharts(now);
  drawTables(now, searching);
  openFolds(now, q);
  byId("pair").hidden = !byId("pair").querySelector("section:not([hidden])");
  byId("nothing").hidden = !(byId("pair").hidden && byId("folds").hidden);
  fill("nothing", make("h2", "", t("Nothing matches “{q}”.", { q })),
    make("p", "dim", t("Search for a name, or for an address such as 40003, hr2, M100.6 or plc:D100.")));
}

addView({
  name: "overview",
  title: t("Overview"),
  mount,
  hide: () => byId("view-overview").classList.add("loading"),
  wants: (query) => ({ q: (query.get("q") ?? "").trim().slice(0, LONGEST_SEARCH), ...limits }),
  draw,
});
