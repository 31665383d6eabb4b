// Turns a vendor's list into a points file. The bridge keeps nothing between calls, so each sends the list and all answers.

import { button, field, message } from "./controls.js";
import { having, make } from "./dom.js";
import { preview } from "./editor-preview.js";
import { asOptions, questionForm } from "./editor-questions.js";
import { translator } from "./language.js";
import { call } from "./server.js";

const t = translator({
  "Points from {name}": "{name}의 포인트",
  "Reading the list…": "주소표를 읽는 중…",
  "The list is larger than {size} MB. Use fieldbridge import on it.": "주소표가 {size} MB보다 큽니다. fieldbridge import 명령을 사용하십시오.",
  "Your answers:": "입력한 답변:",
  "Take back {answer}": "{answer} 취소",
  "Notes on the list": "주소표에 대한 참고 사항",
  "More options": "추가 옵션",
  Option: "옵션",
  Value: "값",
  "Read again": "다시 읽기",
  Cancel: "취소",
});
const MAX_MEGABYTES = 8;
const PATIENCE = 120;
const OPTIONS = ["swap", "map", "type", "table", "base", "start", "radix", "scale", "strings", "overlap", "sheet", "header", "column", "encoding", "device", "cpu"];

function optionForm(onAnswers) {
  const option = make("select", "mono", ...OPTIONS.map((each) => new Option(`--${each}`, each)));
  const value = having(make("input", "mono"), { required: "", autocomplete: "off" });
  const form = make("form", "row", field(t("Option"), option), field(t("Value"), value), button(t("Read again"), null));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    onAnswers([[[option.value, value.value.trim()]]]);
  });
  return make("details", "", make("summary", "", t("More options")), form);
}

function answerList(answers, onChange) {
  const takeBack = (answer) => {
    const node = button(`${asOptions(answer)} ✕`, () => onChange(answers.filter((each) => each !== answer)), "small");
    return having(node, { "aria-label": t("Take back {answer}", { answer: asOptions(answer) }) });
  };
  return answers.length > 0 && make("div", "row answers", make("span", "dim", t("Your answers:")), ...answers.map(takeBack));
}

const noteList = (notes) => make("div", "", make("h3", "", t("Notes on the list")), make("pre", "notes", notes.join("\n")));

// `editor` has fileNames(), deviceNames(), addPointsFile(name, text, device) and closeUpload().
export function uploadView(file, editor) {
  const body = make("div", "stack");
  const draw = (...parts) => body.replaceChildren(...parts.filter(Boolean));

  async function read(answers) {
    const addAnswers = (more) => read([...answers, ...more]);
    draw(message("info", t("Reading the list…")));
    try {
      const result = await call("api/import", { query: [["name", file.name], ...answers.flat()], body: file, seconds: PATIENCE });
      draw(
        answerList(answers, read),
        ...result.errors.map((text) => message("error", text)),
        result.questions.length > 0 && questionForm(result.questions, addAnswers),
        result.notes.length > 0 && noteList(result.notes),
        optionForm(addAnswers),
        result.text !== null && preview(result, file.name, editor),
      );
    } catch (error) {
      draw(answerList(answers, read), message("error", error.message), make("div", "row", button(t("Read again"), () => read(answers))));
    }
  }

  if (file.size > MAX_MEGABYTES * 2 ** 20) draw(message("error", t("The list is larger than {size} MB. Use fieldbridge import on it.", { size: MAX_MEGABYTES })));
  else read([]);
  const heading = make("div", "editor-bar", make("h2", "", t("Points from {name}", { name: file.name })), button(t("Cancel"), editor.closeUpload));
  return having(make("section", "stack", heading, body), { id: "editor-upload" });
}
