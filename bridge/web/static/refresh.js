// Asks the bridge for what the page shows, again and again, and says so when the answers stop.

import { byId, fill, having } from "./dom.js";
import { translator } from "./language.js";
import { call } from "./server.js";
import { place, shownView } from "./views.js";
import { clock, counted, span } from "./words.js";

const t = translator({
  "All is well": "모두 정상", "{n} in trouble": "이상 {n}건", "No contact": "연결 끊김",
  "version {version}, running for {time}": "버전 {version}, {time}째 가동 중",
  "The bridge does not answer.": "브리지가 응답하지 않습니다.",
  "The bridge does not answer. What you see is from {time}, and is not live.":
    "브리지가 응답하지 않습니다. 화면의 값은 {time}의 것이며 현재 값이 아닙니다.",
});
const EVERY = 2, PATIENCE = 5, TYPING = 0.15; // seconds
const HEADER_ONLY = { causes: 1, devices: 1, points: 1, unpolled: 1, routes: 1, transfers: 1, signals: 1, handshakes: 1 };
let box = "", heard = null, timer = null, asking = false, changed = false;

const seconds = () => Date.now() / 1000;

function drawVerdict(tone, text) {
  having(byId("verdict"), { class: `pill ${tone}` });
  fill("verdict", text);
  document.title = [box, text, "fieldbridge"].filter(Boolean).join(" - ");
}

function drawContact(now) {
  [box, heard] = [now.box, seconds()];
  const count = now.matched.causes;
  document.body.classList.remove("stale");
  byId("gone").hidden = true;
  fill("box", box);
  fill("about", t("version {version}, running for {time}", { version: now.version, time: span(now.time - now.started) }));
  drawVerdict(count ? "down" : "up", count ? counted(count, t("{n} in trouble")) : t("All is well"));
}

function drawLoss() {
  document.body.classList.add("stale");
  byId("gone").hidden = false;
  const time = heard && clock(heard);
  fill("gone", time ? t("The bridge does not answer. What you see is from {time}, and is not live.", { time }) : t("The bridge does not answer."));
  drawVerdict("down", t("No contact"));
}

async function ask() {
  const view = shownView(), { query } = place();
  const wanted = view.wants?.(query) ?? HEADER_ONLY;
  const [now] = await Promise.all([call("api/page", { query: wanted, seconds: PATIENCE }), view.refresh?.(query)]);
  if (view === shownView()) view.draw?.(now, wanted);
  drawContact(now);
}

export async function refresh() {
  [asking, changed] = [true, false];
  try {
    await ask();
  } catch (error) {
    drawLoss();
    if (error.status === undefined) throw error; // It is a fault of the page, which the browser's console should show.
  } finally {
    asking = false;
    timer = setTimeout(refresh, changed ? 0 : EVERY * 1000);
  }
}

// One round at a time, however fast someone types.
export function refreshSoon() {
  changed = true;
  if (asking) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, TYPING * 1000);
}

// Timers stand still while a laptop sleeps or a tab is hidden, so what is shown may be old though no call has failed.
function checkAge() {
  if (heard && !document.hidden && seconds() - heard > EVERY + PATIENCE + 1) {
    drawLoss();
    refreshSoon();
  }
}

setInterval(checkAge, 1000);
document.addEventListener("visibilitychange", checkAge);
addEventListener("hashchange", refreshSoon);
