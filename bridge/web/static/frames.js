// The view that watches live frames, newest first. Leaving it ends the watch.

import { button, field, message } from "./controls.js";
import { having, make, slot } from "./dom.js";
import { translator } from "./language.js";
import { lines } from "./server.js";
import { may, onSession } from "./session.js";
import { addView } from "./views.js";
import { clock } from "./words.js";

const t = translator({
  "Frames": "프레임",
  "Server or device": "서버 또는 기기",
  "all": "전체",
  "Watch": "모니터 시작",
  "Stop": "정지",
  "sent": "송신",
  "received": "수신",
  "Watching. The newest frame comes first.": "모니터 중입니다. 최신 프레임이 맨 위에 나옵니다.",
  "The watch has ended. It lasts ten minutes at most.": "모니터가 끝났습니다. 한 번에 최대 10분입니다.",
  "{count} frames are not shown, since they came too fast.": "너무 빨라서 프레임 {count}개를 표시하지 못했습니다.",
});
const KEPT = 500;

const name = having(make("input", ""), { id: "frames-name", placeholder: t("all"), autocomplete: "off", autocapitalize: "none" });
const start = having(button(t("Watch"), null, "primary"), { id: "frames-start" });
const stop = having(button(t("Stop"), () => watching?.abort()), { id: "frames-stop", disabled: "" });
const state = make("div", "");
const list = slot("div", "frames", "mono");
let watching = null;

function row(frame) {
  const milliseconds = String(Math.floor((frame.time % 1) * 1000)).padStart(3, "0");
  const way = make("span", frame.sent ? "sent" : "received", frame.sent ? t("sent") : t("received"));
  const when = make("span", "dim", `${clock(frame.time)}.${milliseconds}`);
  const link = having(make("span", "", frame.link), { title: frame.peer });
  return make("div", "frame", when, way, link, make("span", "what", frame.meaning, make("div", "dim", frame.data)));
}

function add({ dropped, frames }) {
  if (dropped) list.prepend(make("div", "frame-gap dim", t("{count} frames are not shown, since they came too fast.", { count: dropped })));
  list.prepend(...frames.map(row).reverse());
  while (list.children.length > KEPT) list.lastChild.remove();
}

async function watch(event) {
  event.preventDefault();
  watching = new AbortController();
  [start.disabled, stop.disabled] = [true, false];
  list.replaceChildren();
  state.replaceChildren(message("info", t("Watching. The newest frame comes first.")));
  try {
    for await (const batch of lines("api/frames", { name: name.value }, watching.signal)) add(batch);
    state.replaceChildren(message("warning", t("The watch has ended. It lasts ten minutes at most.")));
  } catch (error) {
    state.replaceChildren(watching.signal.aborted ? "" : message("error", error.message));
  }
  [start.disabled, stop.disabled] = [false, true];
}

function mount(element) {
  const form = make("form", "row", field(t("Server or device"), name), start, stop);
  form.addEventListener("submit", watch);
  element.append(make("section", "", make("h2", "", t("Frames")), make("div", "stack", form, state, list)));
}

addView({ name: "frames", title: t("Frames"), mount, hide: () => watching?.abort(), visible: () => may("view") });
onSession(({ user }) => user || list.replaceChildren());
