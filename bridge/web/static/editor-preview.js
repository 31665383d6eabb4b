// The points that a list gave, and the form that names their file and their device.

import { button, field, message } from "./controls.js";
import { having, make } from "./dom.js";
import { pointsLine } from "./editor-toml.js";
import { translator } from "./language.js";

const t = translator({
  "Points: {count}": "포인트 {count}개",
  "Only the first {count} are shown.": "처음 {count}개만 표시합니다.",
  "File name": "파일 이름",
  "The name must end in .csv.": "이름은 .csv로 끝나야 합니다.",
  "Use it for the device": "이 파일을 쓸 기기",
  "None for now": "나중에 지정",
  "This file exists, and will be replaced.": "이미 있는 파일이며, 새 내용으로 바뀝니다.",
  "To use the file, write this in a device's table: {line}": "파일을 쓰려면 기기의 테이블에 다음을 적으십시오: {line}",
  "[device.{device}] gets {line}, in place of its old points or profile.": "[device.{device}]에 기존 points나 profile 대신 다음이 들어갑니다: {line}",
  "Add to my changes": "변경 내용에 추가",
});

function pointTable({ columns, rows }) {
  const used = columns.map((_, at) => at).filter((at) => rows.some((row) => row[at]));
  // On a phone each cell has a line of its own, which data-name labels.
  const line = (tag, cells) => make("tr", "", ...used.map((at) => having(make(tag, "", cells[at]), { "data-name": columns[at] })));
  const table = make("table", "", make("thead", "", line("th", columns)), make("tbody", "", ...rows.map((row) => line("td", row))));
  return having(make("div", "preview", table), { tabindex: 0 });
}

function suggestedName(listName, taken) {
  const stem = listName.replace(/\.[^.]*$/, "").replace(/[^\p{L}\p{N}_-]+/gu, "-").replace(/^-|-$/g, "") || "points";
  let name = `${stem}.csv`;
  for (let number = 2; taken.includes(name); number++) name = `${stem}-${number}.csv`;
  return name;
}

function saveForm(listName, editor) {
  const name = having(make("input", ""), { required: "", pattern: ".+\\.csv", title: t("The name must end in .csv.") });
  name.value = suggestedName(listName, editor.fileNames());
  const device = make("select", "", new Option(t("None for now"), ""), ...editor.deviceNames().map((each) => new Option(each)));
  const hint = make("p", "dim");
  const replaced = message("warning", t("This file exists, and will be replaced."));

  function explain() {
    const values = { device: device.value, line: pointsLine(name.value.trim()) };
    replaced.hidden = !editor.fileNames().includes(name.value.trim());
    if (device.value) hint.textContent = t("[device.{device}] gets {line}, in place of its old points or profile.", values);
    else hint.textContent = t("To use the file, write this in a device's table: {line}", values);
  }

  const fields = make("div", "row", field(t("File name"), name), field(t("Use it for the device"), device), button(t("Add to my changes"), null, "primary"));
  const form = make("form", "stack", fields, replaced, hint);
  form.addEventListener("input", explain);
  explain();
  return { form, name, device };
}

export function preview(result, listName, editor) {
  const { form, name, device } = saveForm(listName, editor);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    editor.addPointsFile(name.value.trim(), result.text, device.value);
  });
  const count = result.rows.length;
  const cut = count < result.count && make("p", "dim", t("Only the first {count} are shown.", { count }));
  return make("div", "stack", make("h3", "", t("Points: {count}", result)), pointTable(result), cut, form);
}
