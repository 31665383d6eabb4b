// The last look before a change goes into force, and the offer to take the last change back.

import { button, confirmed, message } from "./controls.js";
import { having, make } from "./dom.js";
import { diffView } from "./editor-diff.js";
import { findingList } from "./editor-findings.js";
import { language, translator } from "./language.js";

const t = translator({
  "Apply these changes?": "변경 내용을 적용하시겠습니까?",
  "They take effect at once. A new transfer starts to write to its target.": "즉시 반영됩니다. 새 전송은 바로 대상 기기에 쓰기 시작합니다.",
  Apply: "적용",
  "Last change: {names}, by {user}, {time}": "마지막 변경: {names}, {user}, {time}",
  "Go back": "되돌리기",
  "Puts the files back as they were before that change, at once.": "파일을 그 변경 이전으로 즉시 되돌립니다.",
});

export function reviewed({ diffs, findings }) {
  const effect = message("info", t("They take effect at once. A new transfer starts to write to its target."));
  const content = make("div", "stack review", effect, findings.length > 0 && findingList(findings), ...diffs.map(diffView));
  const answer = confirmed(t("Apply these changes?"), content, t("Apply"));
  content.closest("dialog").classList.add("wide");
  return answer;
}

export function lastChange({ names, user, time }, goBack) {
  const values = { names: names.join(", "), user, time: new Date(time * 1000).toLocaleString(language) };
  const back = having(button(t("Go back"), goBack), { title: t("Puts the files back as they were before that change, at once.") });
  return [make("span", "dim", t("Last change: {names}, by {user}, {time}", values)), back];
}
