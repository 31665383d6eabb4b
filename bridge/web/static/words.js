// Numbers and times as people read them.

export const number = (value) => value.toLocaleString("en-US");
export const counted = (count, thing) => `${number(count)} ${thing}${count === 1 ? "" : "s"}`;
export const share = (found, all) => (found === all ? number(all) : `${number(found)} of ${number(all)}`);
export const rounded = (value) => (value >= 100 ? number(Math.round(value)) : String(Number(value.toPrecision(2))));
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const joined = (...parts) => parts.filter(Boolean).join(" · ");
export const brief = (seconds) => (seconds < 1 ? `${rounded(seconds * 1000)} ms` : `${rounded(seconds)} s`);
export const load = (part) => part.bus_load != null && `bus load ${(part.bus_load * 100).toFixed(0)}%`;

export function span(seconds) {
  if (seconds < 10) return `${Math.max(seconds, 0).toFixed(1)} s`;
  if (seconds < 120) return `${seconds.toFixed(0)} s`;
  if (seconds < 7200) return `${(seconds / 60).toFixed(0)} min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(0)} h` : `${(seconds / 86400).toFixed(0)} days`;
}
