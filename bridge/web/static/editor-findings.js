// The list of what `check` found. An entry with a line leads there.

import { having, make, pill } from "./dom.js";
import { translator } from "./language.js";

const t = translator({
  error: "오류",
  warning: "경고",
  "{file}, line {line}": "{file} {line}번째 줄",
  "{count} more are not listed.": "나머지 {count}건은 표시하지 않습니다.",
});
const MAX_LISTED = 200;

export const isError = (finding) => finding.level === "error";

function errorsFirstThenByLine(one, other) {
  return isError(other) - isError(one) || (one.file ?? "").localeCompare(other.file ?? "") || one.line - other.line;
}

function entry(finding, jump) {
  const level = isError(finding) ? pill("down", t("error")) : pill("stopped", t("warning"));
  const where = finding.line ? t("{file}, line {line}", finding) : finding.file;
  const parts = [level, where && make("span", "where", where), make("span", "what", finding.text)];
  if (!jump) return make("li", "", make("div", "finding", ...parts));
  const link = having(make("button", "finding", ...parts), { type: "button" });
  link.addEventListener("click", () => jump(finding));
  return make("li", "", link);
}

// `jump` is offered only for the files in `names`.
export function findingList(findings, names = [], jump = null) {
  const ordered = [...findings].sort(errorsFirstThenByLine);
  const entries = ordered.slice(0, MAX_LISTED).map((each) => entry(each, names.includes(each.file) ? jump : null));
  const count = findings.length - entries.length;
  return make("ul", "findings", ...entries, count > 0 && make("li", "dim", t("{count} more are not listed.", { count })));
}
