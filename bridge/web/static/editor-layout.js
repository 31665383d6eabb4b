// The parts of the editor's view, and where they stand. editor-view.js fills them.

import { button } from "./controls.js";
import { having, make, slot } from "./dom.js";
import { TEMPLATE_HINT, TEMPLATES } from "./editor-templates.js";
import { translator } from "./language.js";

const t = translator({
  Files: "파일",
  "Upload a list": "주소표 올리기",
  "A vendor's register list or a PLC's export, as CSV or Excel": "제조사 주소표나 PLC에서 내보낸 변수 목록 (CSV, Excel)",
  "Add:": "추가:",
  "Discard": "변경 취소",
  "Review and apply": "검토 후 적용",
  "not applied": "미적용",
});

const part = (name, className) => slot("div", `editor-${name}`, className);

function uploadButton(onFile) {
  const input = having(make("input", ""), { type: "file", hidden: "" });
  input.addEventListener("change", () => {
    if (input.files.length) onFile(input.files[0]);
    input.value = ""; // The same file can then be chosen again.
  });
  const title = t("A vendor's register list or a PLC's export, as CSV or Excel");
  return [having(button(t("Upload a list"), () => input.click()), { title }), input];
}

export function layOut(actions) {
  const templateButton = (template) => having(button(template.title, () => actions.addTemplate(template), "small"), { title: TEMPLATE_HINT });
  const parts = {
    tabs: having(part("tabs", ""), { role: "group", "aria-label": t("Files") }),
    conflicts: part("conflicts", "stack"),
    box: part("box", ""),
    verdict: having(part("verdict", ""), { role: "status" }),
    findings: part("findings", ""),
    outcome: part("outcome", ""),
    history: part("history", "editor-bar"),
    discard: having(button(t("Discard"), actions.discard), { id: "editor-discard" }),
    apply: having(button(t("Review and apply"), actions.apply, "primary"), { id: "editor-apply" }),
  };
  parts.card = make(
    "section",
    "stack",
    make("div", "editor-bar", parts.tabs, ...uploadButton(actions.upload)),
    parts.conflicts,
    make("div", "row templates", make("span", "dim", t("Add:")), ...TEMPLATES.map(templateButton)),
    parts.box,
    make("div", "editor-bar", parts.verdict, make("div", "actions", parts.discard, parts.apply)),
    parts.findings,
    parts.outcome,
    parts.history,
  );
  return parts;
}

export function fileTab(name, { current, changed }, onClick) {
  const mark = changed && having(make("span", "unapplied", "●"), { role: "img", "aria-label": t("not applied") });
  const tab = having(make("button", "", name, mark), { type: "button", "aria-current": current });
  tab.addEventListener("click", onClick);
  return tab;
}
