// What the overview's lists share: links that search, tables, and the button for more rows.

import { having, keyed, link, make } from "./dom.js";
import { translator } from "./language.js";
import { linkTo } from "./views.js";
import { counted } from "./words.js";

const t = translator({ "Show more": "더 보기", "{n} not listed. ": "{n}개는 표시하지 않았습니다. " });

export const searchLink = (q) => linkTo("overview", { q });
export const finder = (device, text = device) => link("name", searchLink(`${device}:`), text);
export const pointLink = (point, ...children) => link("point-name", linkTo("point", { device: point.device, name: point.name }), ...children);

// overview.js acts on data-more.
export function more(list, shown, all) {
  if (shown >= all) return null;
  const button = having(make("button", "more", t("Show more")), { "data-more": list });
  return keyed("more", make("p", "dim note", counted(all - shown, t("{n} not listed. ")), button));
}

// On a phone each cell shows its heading beside it, from data-name.
export function table(names, rows) {
  const cell = (value, at) => having(make("td", "", value), { "data-name": names[at] });
  const head = make("thead", "", make("tr", "", ...names.map((name) => make("th", "", name))));
  const row = ({ key, className = "", cells }) => keyed(key, make("tr", className, ...cells.map(cell)));
  return make("table", "", head, make("tbody", "", ...rows.map(row)));
}

export function rawWords(words) {
  const cell = (word) => having(make("span", "word", make("small", "dim", word.at), make("b", "", word.hex)), { title: word.decimal });
  return make("div", "words", ...words.map(cell));
}
