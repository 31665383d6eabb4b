// Shows a unified diff, with the numbers of its lines.

import { make } from "./dom.js";
import { translator } from "./language.js";

const t = translator({ "{count} more lines are not shown.": "나머지 {count}줄은 표시하지 않습니다." });
const KINDS = { "+": "added", "-": "removed" };
const MAX_LINES = 3000;

function rows(lines) {
  const made = [];
  let before = 0;
  let after = 0;
  for (const line of lines) {
    const heading = line.match(/^@@ -(\d+)\S* \+(\d+)/);
    if (heading) {
      [before, after] = [Number(heading[1]), Number(heading[2])];
      if (made.length) made.push(make("div", "gap", "⋯"));
    } else if (/^[-+ ]/.test(line)) {
      const sign = line[0];
      const number = sign === "-" ? before : after;
      if (sign !== "+") before++;
      if (sign !== "-") after++;
      made.push(make("div", KINDS[sign] ?? "", make("span", "dim", String(number)), make("span", "", sign), make("span", "", line.slice(1))));
    }
  }
  return made;
}

export function diffView({ name, diff }) {
  const lines = diff.split("\n");
  const count = (sign) => lines.filter((line) => line[0] === sign).length;
  const body = make("div", "diff mono", ...rows(lines.slice(0, MAX_LINES)));
  if (lines.length > MAX_LINES) body.append(make("div", "gap", t("{count} more lines are not shown.", { count: lines.length - MAX_LINES })));
  return make("div", "", make("h3", "", name, make("span", "dim", ` +${count("+")} −${count("-")}`)), body);
}
