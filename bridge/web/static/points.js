// Points by name, each with its value, age and trend. The bad ones come first.

import { byId, fill, having, keyed, make, note, pill } from "./dom.js";
import { translator } from "./language.js";
import { finder, more, pointLink } from "./lists.js";
import { trendLine } from "./trend.js";
import { counted, joined, number, share, span, term } from "./words.js";

const t = translator({
  "{n} bad": "불량 {n}개",
  "No point is polled. Those that a transfer copies by name, or a service publishes, appear here.":
    "폴링 중인 포인트가 없습니다. 전송에서 이름으로 지정하거나 서비스가 발행하는 포인트가 여기에 표시됩니다.",
});
const TONES = { good: "up", waiting: "idle", not_polled: "idle" };

export const qualityOf = (point) => pill(TONES[point.quality] ?? "down", term(point.quality));
export const valueOf = (point) => point.state ?? point.digits ?? String(point.value ?? "–");
export const unitOf = (point) => (point.state == null ? point.unit : `(${Number(point.value)})`);

const keyOf = (point) => `${point.device}:${point.name}`;
const named = (point) => having(make("span", "what", finder(point.device), " ", pointLink(point, point.name)), { title: point.comment });

function row(point) {
  const good = point.quality === "good";
  return keyed(keyOf(point), make("div", `point ${good ? "good" : "old"}`,
    named(point),
    make("span", "value", valueOf(point)),
    make("span", "dim unit", unitOf(point)),
    good ? trendLine(point.trend) : qualityOf(point),
    make("span", "facts age", point.age == null ? "" : span(point.age))));
}

export function drawPoints(now, searching) {
  const { points: found, unpolled: others } = now.matched;
  const none = !found && !searching && note(t("No point is polled. Those that a transfer copies by name, or a service publishes, appear here."));
  byId("points").parentNode.hidden = searching && !found && !others;
  byId("pair").classList.toggle("no-points", !found && !others);
  fill("point-count", joined(share(found, now.point_count), now.bad_points && counted(now.bad_points, t("{n} bad"))));
  fill("points", make("div", "rows", ...now.points.map(row)), more("points", now.points.length, found), none);
  byId("unpolled").parentNode.hidden = !others;
  fill("unpolled-count", number(others));
  const idle = now.unpolled.map((point) => keyed(keyOf(point), make("div", "unpolled", named(point))));
  fill("unpolled", make("div", "rows", ...idle), more("unpolled", idle.length, others));
}
