// Each cause of trouble, once.

import { byId, fill, keyed, make } from "./dom.js";
import { translator } from "./language.js";
import { finder, more } from "./lists.js";
import { phrase } from "./phrases.js";
import { counted, joined, span } from "./words.js";

const t = translator({ "for {time}": "{time}째", "{n} devices": "기기 {n}대", "stops {n} transfer rows": "전송 {n}행 중단" });

function row(cause, now) {
  const effects = joined(
    cause.since && t("for {time}", { time: span(now.time - cause.since) }),
    cause.devices.length > 1 && counted(cause.devices.length, t("{n} devices")),
    cause.rows && counted(cause.rows, t("stops {n} transfer rows")),
  );
  const title = now.services.find((service) => service.name === cause.kind)?.title ?? cause.name;
  const name = cause.devices.length === 1 ? finder(cause.devices[0], title) : title;
  const parts = [make("strong", "", name), make("span", "", phrase(cause.message)), make("span", "dim", effects)];
  return keyed(`${cause.kind} ${cause.name}`, make("div", "cause", ...parts));
}

export function drawTrouble(now) {
  const count = now.matched.causes;
  byId("trouble").hidden = !count;
  fill("causes", ...now.causes.map((cause) => row(cause, now)), more("causes", now.causes.length, count));
}
