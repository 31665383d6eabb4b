// `import`'s questions as a form. An answer is a list of [option, value] pairs.

import { button, field } from "./controls.js";
import { having, make } from "./dom.js";
import { translator } from "./language.js";

const t = translator({
  "Another answer": "직접 입력",
  Answer: "답변",
  Continue: "계속",
  "The list leaves this open. Look in the device's manual: a wrong answer gives wrong values.":
    "주소표만으로는 알 수 없는 내용입니다. 기기 설명서에서 확인하십시오. 잘못 답하면 값이 틀리게 됩니다.",
});

export const asOptions = (pairs) => pairs.map(([option, value]) => `--${option} ${value}`).join(" ");

// Nothing is chosen beforehand, so that no guess passes for an answer.
function questionView({ where, text, samples, choices, free }, number) {
  const radio = () => having(make("input", ""), { type: "radio", name: `question-${number}`, required: "" });
  const radios = choices.map(radio);
  const labels = choices.map(({ options, meaning, gives }, at) => {
    const title = make("span", "", make("code", "", asOptions(options)), meaning && `: ${meaning}`);
    const effect = gives.length > 0 && make("small", "dim", [...new Set(gives)].join("; "));
    return make("label", "choice", radios[at], make("span", "", title, effect));
  });
  const typed = having(make("input", "mono"), { placeholder: free?.placeholder ?? "", autocomplete: "off" });
  if (free && choices.length) {
    const other = radio();
    typed.setAttribute("aria-label", t("Another answer"));
    typed.addEventListener("input", () => (other.checked = true));
    labels.push(make("label", "choice", other, make("span", "", make("span", "", t("Another answer")), typed)));
  } else if (free) {
    typed.required = true;
    labels.push(field(t("Answer"), typed));
  }
  const rows = samples.length > 0 && make("pre", "", samples.join("\n"));
  const node = make("fieldset", "question", make("legend", "", text), where && make("p", "dim", where), rows, ...labels);

  function answer() {
    const chosen = choices[radios.findIndex((each) => each.checked)];
    if (chosen) return chosen.options;
    return typed.value.trim() ? [[free.option, free.prefix + typed.value.trim()]] : [];
  }
  return { node, answer };
}

export function questionForm(questions, onAnswers) {
  const views = questions.map(questionView);
  const advice = make("p", "", t("The list leaves this open. Look in the device's manual: a wrong answer gives wrong values."));
  const form = make("form", "stack", advice, ...views.map((view) => view.node), make("div", "row", button(t("Continue"), null, "primary")));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    onAnswers(views.map((view) => view.answer()).filter((answer) => answer.length));
  });
  return form;
}
