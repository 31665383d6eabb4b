// Building blocks. Everything from the bridge enters the page through append(), so names and comments stay text.

import { patch } from "./patch.js";
import { term } from "./words.js";

export const byId = (id) => document.getElementById(id);
const present = (children) => children.filter((child) => child !== "" && child !== false && child != null);

export function make(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...present(children));
  return node;
}

export function having(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

export function shape(tag, attributes, ...children) {
  const node = having(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  node.append(...children);
  return node;
}

// `target` is an element or its id. A kept node keeps its old listeners, so listen on the target instead.
export function fill(target, ...children) {
  patch(typeof target === "string" ? byId(target) : target, [...make("div", "", ...children).childNodes]);
}

// `fill` keeps the node with this key, wherever in its list it has moved to.
export const keyed = (key, node) => having(node, { "data-key": key });
export const pill = (tone, text = term(tone)) => make("span", `pill ${tone}`, text);
export const dot = (tone) => having(make("span", `dot ${tone}`), { role: "img", "aria-label": term(tone) });
export const note = (text) => make("p", "dim note", text);
export const link = (className, href, ...children) => having(make("a", className, ...children), { href });
export const slot = (tag, id, className = "") => having(make(tag, className), { id });
