// The search box. Its text stands in the page's address, so a search is a link and the back button undoes it.

import { byId, having } from "./dom.js";
import { translator } from "./language.js";
import { LONGEST_SEARCH } from "./overview.js";
import { go, place } from "./views.js";

const t = translator({ Search: "검색", "Search a name or an address": "이름 또는 주소 검색" });
const box = having(byId("search"), { placeholder: t("Search a name or an address"), "aria-label": t("Search"), maxlength: LONGEST_SEARCH });
let isTyping = false; // All the letters of one search make one step in the history.

function follow() {
  const { name, query } = place();
  const q = name === "overview" ? query.get("q") ?? "" : "";
  if (q === box.value) return;
  box.value = q;
  isTyping = false;
}

box.addEventListener("input", () => {
  go("overview", { q: box.value }, { replace: isTyping });
  isTyping = true;
});
box.addEventListener("change", () => (isTyping = false));
addEventListener("hashchange", follow);
addEventListener("keydown", (event) => {
  const isInField = event.composedPath()[0].matches?.("input, textarea, select, [contenteditable], dialog *");
  if (event.key !== "/" || isInField || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  box.select();
});
follow();
