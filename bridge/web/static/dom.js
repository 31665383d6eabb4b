// Building blocks. Everything from the bridge enters the page through append(), so names and comments stay text.

import { number } from "./words.js";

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

// Nodes are kept where they can be, so that a refresh takes away neither focus nor selection.
function patch(parent, wanted) {
  wanted.forEach((fresh, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(fresh);
    else if (!old.cloneNode().isEqualNode(fresh.cloneNode())) old.replaceWith(fresh);
    else patch(old, [...fresh.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// `target` is an element or its id. A kept node keeps its old listeners, so listen on the target instead.
export function fill(target, ...children) {
  patch(typeof target === "string" ? byId(target) : target, [...make("div", "", ...children).childNodes]);
}

export const pill = (tone, text = tone) => make("span", `pill ${tone}`, text);
export const dot = (tone) => having(make("span", `dot ${tone}`), { role: "img", "aria-label": tone });
export const note = (text) => make("p", "dim note", text);

// page.js acts on data-find and data-more.
export const finder = (device, text = device) => having(make("button", "name", text), { "data-find": `${device}:` });

export function more(list, shown, all) {
  if (shown >= all) return null;
  const button = having(make("button", "more", "Show more"), { "data-more": list });
  return make("p", "dim note", `${number(all - shown)} not listed. `, button);
}
