// Finds and changes a device's table in the configuration's text. The user sees each change before it is applied.

const DEVICE = /^\s*\[\s*device\s*\.\s*(?:"([^"]+)"|'([^']+)'|([\w-]+))\s*\]/;
const HEADING = /^\s*\[/;

const deviceOf = (line) => line.match(DEVICE)?.slice(1).find(Boolean);
export const deviceNames = (text) => text.split("\n").map(deviceOf).filter(Boolean);
export const pointsLine = (file) => `points = ${JSON.stringify(file)}`;

// A device takes one source of points, so its old `points` or `profile` becomes a comment.
export function withPointsFile(text, device, file) {
  const lines = text.split("\n");
  const start = lines.findIndex((line) => deviceOf(line) === device);
  if (start < 0) return text;
  let last = start;
  for (let at = start + 1; at < lines.length && !HEADING.test(lines[at]); at++) {
    if (lines[at].trim().startsWith(pointsLine(file))) return text;
    if (/^\s*[^\s#]/.test(lines[at])) last = at;
    if (/^\s*(points|profile)\s*=/.test(lines[at])) lines[at] = `# ${lines[at]}`;
  }
  lines.splice(last + 1, 0, pointsLine(file));
  return lines.join("\n");
}
