// A point's last values as a line, which breaks where the point was not good.

import { shape } from "./dom.js";

export const LEAST_STEPS = 10; // The first few values do not stretch over the whole width.

export function extent(values) {
  const known = values.filter((value) => value != null);
  return known.length ? { low: Math.min(...known), high: Math.max(...known) } : null;
}

export function trendLine(values) {
  const plot = shape("svg", { class: "trend", viewBox: "0 0 100 20", preserveAspectRatio: "none", "aria-hidden": true });
  if (!extent(values)) return plot;
  const { low, high } = extent(values);
  const x = (at) => 100 - (values.length - 1 - at) * 100 / Math.max(values.length - 1, LEAST_STEPS);
  const y = (value) => (high > low ? 18 - 16 * (value - low) / (high - low) : 10);
  const step = (value, at) => (value == null ? "" : `${values[at - 1] == null ? "M" : "L"}${x(at)} ${y(value)}h0`);
  plot.append(shape("path", { d: values.map(step).join("") }));
  return plot;
}
