// Asks the bridge for what the page shows, again and again. The bridge does the searching, so answers stay small.

import { drawCharts } from "./charts.js";
import { drawDevices } from "./devices.js";
import { byId, fill } from "./dom.js";
import { drawPoints } from "./points.js";
import { language, switchLanguage, translator } from "./language.js";
import { call } from "./server.js";
import { drawServices } from "./services.js";
import { drawTables } from "./tables.js";
import { drawTrouble, drawVerdict } from "./trouble.js";
import { addView, shownView, startViews, place } from "./views.js";
import "./more-views.js";
import { clock, span } from "./words.js";

const t = translator({ Overview: "개요" });
const EVERY = 2000, PATIENCE = 5, TYPING = 150;
const limits = { causes: 5, devices: 16, points: 15, routes: 20, transfers: 20, handshakes: 20 };
addView({ name: "overview", title: t("Overview"), mount: (element) => element.append(byId("overview").content) });
const search = byId("search");
let heard = null, timer = null, asking = false, changed = false;

const ask = (path, query) => call(path, { query, seconds: PATIENCE });

function draw(now, points, searching) {
  heard = Date.now() / 1000;
  fill("about", `version ${now.version}, running for ${span(now.time - now.started)}`);
  drawTrouble(now);
  drawServices(now);
  drawDevices(now, searching);
  drawPoints(points);
  byId("pair").classList.toggle("no-points", !points.total);
  drawCharts(now);
  drawTables(now);
}

async function refresh() {
  const q = search.value.trim(), { points: limit, ...rows } = limits;
  [asking, changed] = [true, false];
  const answers = await Promise.all([ask("api/page", { q, ...rows }), ask("api/points", { q, limit, trend: 1 })]).catch(() => null);
  await shownView().refresh?.(place().query).catch(() => null);
  asking = false;
  timer = setTimeout(refresh, changed ? 0 : EVERY);
  document.body.classList.toggle("stale", !answers);
  document.body.classList.toggle("searching", Boolean(q));
  byId("gone").hidden = Boolean(answers);
  if (answers) return byId("view-overview") && draw(...answers, Boolean(q));
  fill("gone", `The bridge does not answer.${heard ? ` What you see is from ${clock(heard)}.` : ""}`);
  drawVerdict("down", "No contact");
}

// One round at a time, however fast someone types.
function refreshSoon() {
  changed = true;
  if (asking) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, TYPING);
}

search.addEventListener("input", refreshSoon);
document.addEventListener("click", ({ target }) => {
  const { find, more } = target.dataset;
  if (find) search.value = search.value === find ? "" : find;
  if (more) limits[more] *= 4;
  if (find || more) refreshSoon();
});
document.documentElement.lang = language;
fill("language", language === "ko" ? "English" : "한국어");
byId("language").addEventListener("click", switchLanguage);
startViews();
refresh();
