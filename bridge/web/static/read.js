// The view that asks a device now, for an address or for points.

import { button, field, message } from "./controls.js";
import { having, make, slot } from "./dom.js";
import { translator } from "./language.js";
import { call } from "./server.js";
import { may, onSession } from "./session.js";
import { addView } from "./views.js";
import { clock } from "./words.js";
import { writeButton } from "./write.js";

const t = translator({
  "Read / write": "읽기 / 쓰기",
  "Read from a device": "기기에서 읽기",
  "Device and address, or point": "기기와 주소 또는 포인트",
  "Count": "개수",
  "Type": "데이터 타입",
  "Swap": "스왑",
  "Unit id": "국번",
  "Read": "읽기",
  "Address": "주소",
  "Point": "포인트",
  "Value": "값",
  "Raw words, hex": "원시 워드(16진)",
  "Raw words, decimal": "원시 워드(10진)",
  "Read from {device} at {time}.": "{time}에 {device}에서 읽었습니다.",
  "For example meter:40001, plc:D100 or meter:volts. A device's name alone reads all its points.":
    "예: meter:40001, plc:D100, meter:volts. 기기 이름만 쓰면 모든 포인트를 읽습니다.",
});
const TYPES = ["u16", "i16", "u32", "i32", "f32", "u64", "i64", "f64", "bcd16", "bcd32", "string(16)"];
const SECONDS = 60;

const option = (value) => new Option(value, value);
const input = (name, attributes) => having(make("input", ""), { id: `read-${name}`, name, autocomplete: "off", autocapitalize: "none", ...attributes });
const hex = (word) => word.toString(16).toUpperCase().padStart(4, "0");
const result = slot("div", "read-result", "stack scroll");

function table(headings, rows) {
  const row = (tag, cells) => make("tr", "", ...cells.map((cell) => make(tag, "", cell)));
  return make("table", "answers", make("thead", "", row("th", headings)), make("tbody", "", ...rows.map((cells) => row("td", cells))));
}

function valueTable(values) {
  const mono = (text) => make("span", "mono", text);
  const rows = values.map(({ address, text, raw }) => [mono(address), make("strong", "", text), mono(raw.map(hex).join(" ")), mono(raw.join(" "))]);
  const columns = values[0].raw.length ? 4 : 2; // A bit has no words.
  const headings = [t("Address"), t("Value"), t("Raw words, hex"), t("Raw words, decimal")];
  return table(headings.slice(0, columns), rows.map((cells) => cells.slice(0, columns)));
}

function pointTable({ device, points }, asked) {
  const value = (point) => (point.text === null ? make("span", "dim", point.error) : make("strong", "", point.text));
  const writer = (point) => writeButton({ ...point, device, unitId: asked.unit }, () => read(asked), "small");
  return table([t("Point"), t("Value"), ""], points.map((point) => [point.name, value(point), writer(point)]));
}

async function read(asked) {
  try {
    const answer = await call("api/read", { json: asked, seconds: SECONDS });
    const when = make("p", "dim", t("Read from {device} at {time}.", { device: answer.device, time: clock(Date.now() / 1000) }));
    const warnings = answer.warning ? [message("warning", answer.warning)] : [];
    result.replaceChildren(...warnings, answer.values ? valueTable(answer.values) : pointTable(answer, asked), when);
  } catch (error) {
    result.replaceChildren(message("error", error.message));
  }
}

function mount(element) {
  const swap = having(make("select", "", ...["", "bytes", "words", "both"].map(option)), { id: "read-swap", name: "swap" });
  const submit = having(button(t("Read"), null, "primary"), { id: "read-submit" });
  const form = make("form", "read-form",
    field(t("Device and address, or point"), input("place", { required: "", maxlength: 200, placeholder: "meter:40001" })),
    field(t("Count"), input("count", { type: "number", min: 1, max: 256, placeholder: "1" })),
    field(t("Type"), input("type", { list: "read-types" })),
    field(t("Swap"), swap),
    field(t("Unit id"), input("unit", { type: "number", min: 0, max: 255 })),
    submit,
    having(make("datalist", "", ...TYPES.map(option)), { id: "read-types" }));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    submit.disabled = true;
    await read(Object.fromEntries(new FormData(form)));
    submit.disabled = false;
  });
  const hint = make("p", "dim", t("For example meter:40001, plc:D100 or meter:volts. A device's name alone reads all its points."));
  element.append(make("section", "", make("h2", "", t("Read from a device")), make("div", "stack", form, hint, result)));
}

addView({ name: "read", title: t("Read / write"), mount, visible: () => may("view") });
onSession(() => result.replaceChildren());
