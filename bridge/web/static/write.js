// Writing a point: type the value, confirm it beside the old one, and see what the device said.

import { button, dialog, field, message, toast } from "./controls.js";
import { having, make } from "./dom.js";
import { translator } from "./language.js";
import { addPointAction, redrawPointActions } from "./point-actions.js";
import { call } from "./server.js";
import { may, onSession } from "./session.js";

const t = translator({
  "Write…": "쓰기…",
  "Write a point": "포인트 쓰기",
  "Write": "쓰기",
  "Next": "다음",
  "Cancel": "취소",
  "Close": "닫기",
  "Device": "기기",
  "Unit id": "국번",
  "Point": "포인트",
  "Old value": "현재 값",
  "New value": "새 값",
  "could not be read": "읽을 수 없음",
  "Writing…": "쓰는 중…",
  "This can move a machine.": "설비가 움직일 수 있습니다.",
  "The device confirmed {value}.": "기기가 쓰기를 확인했습니다: {value}",
  "Nothing was written.": "쓰지 않았습니다.",
  "It is not known whether the device took the value. Read the point before you write again.":
    "기기에 값이 쓰였는지 알 수 없습니다. 다시 쓰기 전에 포인트를 읽어 확인하세요.",
});
const SECONDS = 60;

const facts = (...pairs) => make("dl", "write-summary", ...pairs.filter(Boolean).flatMap(([name, value]) => [make("dt", "dim", name), make("dd", "", value)]));

// The second click of a double click must not press the button that has appeared in the first one's place.
const singleClick = (act) => (event) => event.detail > 1 || act();

function outcomeOf({ outcome, value, reason }) {
  const why = reason && make("div", "dim", reason);
  if (outcome === "confirmed") return ["success", t("The device confirmed {value}.", { value })];
  if (outcome === "not_written") return ["error", t("Nothing was written."), why];
  return ["warning", t("It is not known whether the device took the value. Read the point before you write again."), why];
}

async function send(ticket) {
  try {
    return await call("api/write", { json: { ticket }, seconds: SECONDS });
  } catch (error) {
    // Not even a refusal is sure: it may answer the browser's own retry of a request that was carried out.
    return { outcome: "unknown", reason: error.message };
  }
}

function openDialog(point, onDone) {
  const content = make("div", "stack");
  const box = dialog(t("Write a point"), content);
  const closer = (text) => button(text, singleClick(() => box.close()));
  const target = [[t("Device"), point.device], point.unitId && [t("Unit id"), point.unitId], [t("Point"), point.name]];

  function askForValue() {
    const input = having(make("input", ""), { id: "write-value", list: "write-states", autocomplete: "off", required: "" });
    const words = point.states ?? [];
    const states = having(make("datalist", "", ...words.map((value) => having(make("option", ""), { value }))), { id: "write-states" });
    const next = having(button(t("Next"), null, "primary"), { id: "write-next" });
    const problem = having(make("div", ""), { hidden: "" });
    const label = point.unit ? `${t("New value")} (${point.unit})` : t("New value");
    const form = make("form", "stack", field(label, input), states, problem, make("div", "actions", closer(t("Cancel")), next));
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      next.disabled = true;
      const json = { device: point.device, point: point.name, value: input.value, unit: point.unitId };
      try {
        askToConfirm(await call("api/write/prepare", { json, seconds: SECONDS }));
      } catch (error) {
        problem.replaceChildren(message("error", error.message));
        problem.hidden = next.disabled = false;
      }
    });
    content.replaceChildren(facts(...target), form);
    input.focus();
  }

  function askToConfirm(prepared) {
    const summary = facts(...target, [t("Old value"), prepared.old ?? t("could not be read")], [t("New value"), make("strong", "", prepared.new)]);
    const cancel = closer(t("Cancel"));
    const confirm = having(button(t("Write"), singleClick(() => write(prepared.ticket, summary)), "danger"), { id: "write-confirm" });
    content.replaceChildren(summary, message("warning", t("This can move a machine.")), make("div", "actions", cancel, confirm));
    cancel.focus(); // so that a stray Enter writes nothing
  }

  async function write(ticket, summary) {
    content.replaceChildren(summary, message("info", t("Writing…")));
    const [kind, ...words] = outcomeOf(await send(ticket));
    const close = closer(t("Close"));
    content.replaceChildren(summary, having(message(kind, ...words), { id: "write-result" }), make("div", "actions", close));
    close.focus();
    if (!box.open) toast(kind, `${point.device}:${point.name}: ${words[0]}`);
    onDone?.();
  }

  askForValue();
}

// point: device, name and writable, and perhaps unit, states and unitId. Gives null if this user cannot write it.
export function writeButton(point, onDone, kind = "") {
  if (!point.writable || !may("operate")) return null;
  return button(t("Write…"), () => openDialog(point, onDone), `write ${kind}`);
}

addPointAction((point) => writeButton(point, null, "primary"));
onSession(() => redrawPointActions());
