// What other scripts add to an opened point, such as a form to write it.

import { byId } from "./dom.js";

const makers = [];
let opened = null;

// `maker` is given the point, and returns a node or null.
export const addPointAction = (maker) => makers.push(maker);

// They are not drawn again at each refresh, so that what is being typed stays.
export function redrawPointActions(point = opened) {
  opened = point;
  const nodes = point ? makers.map((maker) => maker(point)) : [];
  byId("point-actions")?.replaceChildren(...nodes.filter(Boolean));
}
