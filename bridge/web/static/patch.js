// Brings a part of the page up to date. Nodes are kept where they can be, so that a refresh takes away neither focus
// nor selection, and closes no details.

const keyOf = (node) => node.dataset?.key;
const holdsReader = (node) => node.contains(document.activeElement) || node.contains(getSelection().anchorNode);

function copyAttributes(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

// The node that is to stand for `fresh`: the old one if it can be kept.
function updated(old, fresh) {
  if (old?.nodeName !== fresh.nodeName) return fresh;
  if (keyOf(fresh) !== undefined) copyAttributes(old, fresh);
  if (old.nodeName === "DETAILS") fresh.open = old.open;
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) return fresh;
  patch(old, [...fresh.childNodes]);
  return old;
}

// A node with a key is matched by that key, and any other by its position among those that have none.
function matched(parent, wanted) {
  const old = [...parent.childNodes];
  const byKey = new Map(old.map((node) => [keyOf(node), node]));
  const plain = old.filter((node) => keyOf(node) === undefined).values();
  return wanted.map((fresh) => {
    const key = keyOf(fresh);
    const match = key === undefined ? plain.next().value : byKey.get(key);
    byKey.delete(key);
    return updated(match, fresh);
  });
}

export function patch(parent, wanted) {
  const nodes = matched(parent, wanted), kept = new Set(nodes);
  for (const node of [...parent.childNodes]) {
    if (!kept.has(node)) node.remove();
  }
  let next = parent.firstChild;
  for (const node of nodes) {
    // Moving a node would take the focus from it, so the others move round that one.
    if (node === next || (node.parentNode === parent && holdsReader(node))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}
