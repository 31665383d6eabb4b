// A file that changed on the box while the user was typing in it: what changed, and how to keep both.

import { diff3Merge, diffIndices } from "./codemirror.js";
import { button, message } from "./controls.js";
import { make } from "./dom.js";
import { diffView } from "./editor-diff.js";
import { translator } from "./language.js";

const t = translator({
  "{name} was changed on the box while you were editing it. Nothing of yours was applied, and your text is still here.":
    "편집하는 동안 게이트웨이의 {name} 파일이 바뀌었습니다. 입력한 내용은 적용되지 않았으며 그대로 남아 있습니다.",
  "This is the other change:": "그사이에 바뀐 내용:",
  "The file was removed.": "파일이 삭제되었습니다.",
  "Keep both changes": "두 변경 모두 유지",
  "Keep my text": "내 내용 유지",
  "Both changed these lines. Keep one version, and delete the three marker lines.":
    "양쪽에서 같은 줄을 고쳤습니다. 한쪽만 남기고 표시 줄 세 개를 지우십시오.",
  "your text": "내가 입력한 내용",
  "on the box": "게이트웨이의 내용",
});
const MARKER = /^(<{7} |={7}$|>{7} )/;
const linesOf = (text) => (text === null ? [] : text.split("\n"));

function otherChange({ name, saved, newer }) {
  const hunks = diffIndices(linesOf(saved), linesOf(newer.text)).flatMap((hunk) => [
    `@@ -${hunk.buffer1[0] + 1} +${hunk.buffer2[0] + 1} @@`,
    ...hunk.buffer1Content.map((line) => `-${line}`),
    ...hunk.buffer2Content.map((line) => `+${line}`),
  ]);
  return diffView({ name, diff: hunks.join("\n") });
}

// Where both changed the same lines, neither wins: both versions stand between markers.
function merged({ text, saved, newer }) {
  const both = ({ a, b }) => [`<<<<<<< ${t("your text")}`, ...a, "=======", ...b, `>>>>>>> ${t("on the box")}`];
  const parts = diff3Merge(linesOf(text), linesOf(saved), linesOf(newer.text));
  return parts.flatMap((part) => part.ok ?? both(part.conflict)).join("\n");
}

// In a CSV file a marker would pass for a row, so the bridge's check is not enough.
export function markerFindings({ name, text }) {
  const advice = t("Both changed these lines. Keep one version, and delete the three marker lines.");
  const at = linesOf(text).findIndex((line) => MARKER.test(line));
  return at < 0 ? [] : [{ level: "error", file: name, line: at + 1, text: advice }];
}

export function conflictView(draft, settle) {
  const explanation = t("{name} was changed on the box while you were editing it. Nothing of yours was applied, and your text is still here.", draft);
  let parts;
  if (draft.newer.text === null) {
    parts = [make("p", "", t("The file was removed.")), make("div", "row", button(t("Keep my text"), () => settle(draft.text), "primary"))];
  } else {
    const keep = button(t("Keep both changes"), () => settle(merged(draft)), "primary");
    parts = [make("p", "", t("This is the other change:")), otherChange(draft), make("div", "row", keep)];
  }
  return message("warning", make("div", "stack", make("p", "", explanation), ...parts));
}
