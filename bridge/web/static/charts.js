// The last five minutes of traffic.

import { fill, make, shape } from "./dom.js";
import { translator } from "./language.js";
import { rounded, span } from "./words.js";

const t = translator({
  "{time} ago": "{time} 전", "scale 0 to {top}": "눈금 0~{top}", now: "현재",
  "from clients": "클라이언트에서", "to devices": "기기로", "for clients": "클라이언트", "of devices": "기기",
  timeouts: "타임아웃", other: "기타",
});
const WINDOW = 300;

function chart(id, now, series) {
  const steps = now.history.slice(1).map((sample, at) => [now.history[at], sample]);
  const reach = Math.min(WINDOW, Math.max(30, now.time - (now.history[0]?.time ?? now.time)));
  const shown = ([time, y]) => time >= now.time - reach && Number.isFinite(y) && y >= 0;
  const lines = series.map(([name, tone, value]) => ({
    name, tone, points: steps.map(([old, fresh]) => [fresh.time, value(old, fresh)]).filter(shown),
  }));
  const top = Math.max(0, ...lines.flatMap((line) => line.points.map(([, y]) => y))) * 1.1 || 1;
  const place = ([time, y]) => `${100 + (time - now.time) / reach * 100},${100 - y / top * 100}`;
  const plot = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    ...lines.map((line) => shape("polyline", { class: line.tone, points: line.points.map(place).join(" ") })));
  const legend = lines.map((line) => make("span", line.tone, `${line.name} ${line.points.length ? rounded(line.points.at(-1)[1]) : "–"}`));
  const axis = [t("{time} ago", { time: span(reach) }), t("scale 0 to {top}", { top: rounded(top) }), t("now")];
  fill(id, make("div", "legend", ...legend), plot, make("div", "axis", ...axis.map((text) => make("span", "", text))));
}

const gain = (side, field) => (old, fresh) => fresh[side][field] - old[side][field];
const rate = (side, field) => (old, fresh) => gain(side, field)(old, fresh) / (fresh.time - old.time);
const mean = (side) => (old, fresh) => 1000 * gain(side, "seconds")(old, fresh) / gain(side, "requests")(old, fresh);
const timeouts = rate("devices", "timeouts");
const otherFailures = (old, fresh) => rate("devices", "errors")(old, fresh) - timeouts(old, fresh);

export function drawCharts(now) {
  chart("rate", now, [[t("from clients"), "one", rate("servers", "requests")], [t("to devices"), "two", rate("devices", "requests")]]);
  chart("failures", now, [[t("for clients"), "one", rate("servers", "errors")], [t("timeouts"), "down", timeouts], [t("other"), "stopped", otherFailures]]);
  chart("latency", now, [[t("for clients"), "one", mean("servers")], [t("of devices"), "two", mean("devices")]]);
}
