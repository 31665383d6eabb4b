// The verdict, and each cause of trouble once.

import { byId, fill, finder, having, make, more } from "./dom.js";
import { counted, joined, number, span } from "./words.js";

export function drawVerdict(tone, text) {
  having(byId("verdict"), { class: `pill ${tone}` });
  fill("verdict", text);
  document.title = `${text} - fieldbridge`;
}

function row(cause, now) {
  const effects = joined(
    cause.since && `for ${span(now.time - cause.since)}`,
    cause.devices.length > 1 && counted(cause.devices.length, "device"),
    cause.rows && `stops ${counted(cause.rows, "transfer row")}`,
  );
  const title = now.services.find((service) => service.name === cause.kind)?.title ?? cause.name;
  const name = cause.devices.length === 1 ? finder(cause.devices[0], title) : title;
  return make("div", "cause", make("strong", "", name), make("span", "", cause.message), make("span", "dim", effects));
}

export function drawTrouble(now) {
  const count = now.matched.causes;
  drawVerdict(count ? "down" : "up", count ? `${number(count)} in trouble` : "All is well");
  byId("trouble").hidden = !count;
  fill("causes", ...now.causes.map((cause) => row(cause, now)), more("causes", now.causes.length, count));
}
