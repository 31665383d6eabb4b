// Devices in compact rows under their link.

import { byId, dot, fill, having, keyed, link as anchor, make, note, pill } from "./dom.js";
import { translator } from "./language.js";
import { finder, more, searchLink } from "./lists.js";
import { phrase } from "./phrases.js";
import { brief, counted, joined, load, share, term } from "./words.js";

const t = translator({
  "cycle {took} of {period}": "주기 {period} 중 {took}", "{n} skipped": "건너뜀 {n}회", "{n} waiting": "대기 {n}건",
  "reply {time}": "응답 {time}", "{n} failed": "실패 {n}회", "not asked yet": "아직 요청 없음",
  "Not logged in: {why}": "로그인 안 됨: {why}", "Learned: {limits}": "학습한 제한: {limits}",
  "using {address} ({changes})": "{address} 사용 중({changes})", "{n} changes": "전환 {n}회",
  "{n} devices": "기기 {n}대", "{n} in trouble": "이상 {n}대", "unit {unit}": "국번 {unit}",
  "built in": "내장", "No devices.": "기기가 없습니다.",
});
const MODE_TONES = { run: "up", stop: "stopped", error: "down" };
const MAP_FROM = 30, FEW = 3;

function pace(link) {
  return joined(
    load(link),
    link.cycle != null && t("cycle {took} of {period}", { took: brief(link.cycle), period: brief(link.every) }),
    link.skipped && counted(link.skipped, t("{n} skipped")),
    link.queue && counted(link.queue, t("{n} waiting")),
  );
}

function row(member, where, linkFacts) {
  const mode = member.plc_mode && pill(MODE_TONES[member.plc_mode] ?? "idle", member.plc_mode.toUpperCase());
  const replies = member.tone !== "down" && member.mean != null && t("reply {time}", { time: brief(member.mean) });
  const failed = member.errors && counted(member.errors, t("{n} failed"));
  const facts = joined(member.tone === "idle" && t("not asked yet"), linkFacts, failed, replies);
  return keyed(member.name, make("div", `device ${member.tone}`,
    make("div", "line", dot(member.tone), finder(member.name, member.title), mode, member.tone === "down" && pill("down"),
      make("span", "dim", where), make("span", "facts", facts)),
    member.logged_in === false && make("div", "facts under", t("Not logged in: {why}", { why: phrase(member.login_error) })),
    member.learned.length > 0 && make("div", "facts under", t("Learned: {limits}", { limits: member.learned.map(phrase).join("; ") }))));
}

function group(link) {
  const changes = link.address_changes != null && counted(link.address_changes, t("{n} changes"));
  const using = changes && t("using {address} ({changes})", { address: link.address, changes });
  const where = joined(link.protocol, link.link, using);
  if (link.size === 1) return make("div", "link", row(link.members[0], where, link.members[0].tone !== "down" && pace(link)));
  // A title without a comma is one name, with which those of all its devices begin.
  const title = anchor("title", searchLink(link.title.includes(",") ? link.link : link.title), link.title);
  const facts = joined(counted(link.size, t("{n} devices")), link.worries && counted(link.worries, t("{n} in trouble")), pace(link));
  const head = make("div", "head line", title, make("span", "dim", where), make("span", "facts", facts));
  return make("div", "link", head, ...link.members.map((each) => row(each, each.unit == null ? "" : t("unit {unit}", each))));
}

function builtin(each) {
  return make("div", "link", make("div", "device up",
    make("div", "line", dot("up"), finder(each.name), make("span", "dim", joined(each.protocol, t("built in"))))));
}

// A square for every device, where there are too many for a row each.
function drawMap(cells) {
  const square = ([name, tone]) => having(make("span", tone), { title: `${name}: ${term(tone)}`, "data-find": `${name}:` });
  byId("plant").hidden = cells.length <= MAP_FROM;
  fill("map", ...(byId("plant").hidden ? [] : cells.map(square)));
}

export function drawDevices(now, searching) {
  const shown = now.links.reduce((sum, link) => sum + link.members.length, 0);
  const found = now.cells.length + now.builtins.length;
  fill("device-count", share(found, now.device_count + now.builtin_count));
  drawMap(now.cells);
  byId("pair").classList.toggle("few", found <= FEW);
  byId("devices").parentNode.hidden = searching && !found;
  fill("devices", ...now.links.map((each) => keyed(each.name, group(each))), ...now.builtins.map(builtin),
    more("devices", shown, now.cells.length), !found && note(t("No devices.")));
}
