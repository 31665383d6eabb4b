// Buttons, fields, messages and dialogs, for every view. Their styles are in controls.css.

import { byId, having, make } from "./dom.js";
import { translator } from "./language.js";

const t = translator({ Cancel: "취소" });
const TOAST_SECONDS = 6;

// kind: "", "primary" or "danger".
export function button(text, onClick, kind = "") {
  const node = having(make("button", `button ${kind}`, text), { type: onClick ? "button" : "submit" });
  if (onClick) node.addEventListener("click", onClick);
  return node;
}

export const field = (label, input) => make("label", "field", make("span", "", label), input);

// kind: "info", "success", "warning" or "error".
export const message = (kind, ...children) => having(make("div", `message ${kind}`, ...children), { role: kind === "error" ? "alert" : "status" });

export function toast(kind, text) {
  const node = message(kind, text);
  byId("toasts").append(node);
  setTimeout(() => node.remove(), TOAST_SECONDS * 1000);
}

// A modal dialog, which leaves the page when it is closed.
export function dialog(title, ...children) {
  const node = having(make("dialog", "", make("h2", "", title), ...children), { "aria-label": title });
  node.addEventListener("close", () => node.remove());
  document.body.append(node);
  node.showModal();
  return node;
}

// Resolves to whether the reader agreed. Cancel has the focus, so that a stray Enter does nothing.
export function confirmed(title, content, action, kind = "primary") {
  return new Promise((resolve) => {
    const cancel = button(t("Cancel"), () => node.close());
    const node = dialog(title, content, make("div", "actions", cancel, button(action, () => node.close("yes"), kind)));
    node.addEventListener("close", () => resolve(node.returnValue === "yes"));
    cancel.focus();
  });
}
