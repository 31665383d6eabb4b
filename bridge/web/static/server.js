// The one way in which the page calls the bridge.

import { translator } from "./language.js";

const t = translator({ "The bridge does not answer.": "브리지가 응답하지 않습니다." });

// `status` is 0 if no answer came. `answer` is the JSON of the refusal, if it had any.
export class CallError extends Error {
  constructor(message, status, answer = null) {
    super(message);
    Object.assign(this, { status, answer });
  }
}

// A 64-bit counter has more digits than a JavaScript number holds.
function exact(key, value, context) {
  const rounded = key === "value" && typeof value === "number" && !Number.isSafeInteger(value);
  return rounded && context?.source ? context.source : value;
}

// Gives the answer's JSON, or its text if it is not JSON. `json` or `body` makes the call a POST.
export async function call(path, { method, query, json, body, headers = {}, seconds = 10 } = {}) {
  if (json !== undefined) {
    body = JSON.stringify(json);
    headers = { "Content-Type": "application/json", ...headers };
  }
  method ??= body === undefined ? "GET" : "POST";
  const address = query ? `${path}?${new URLSearchParams(query)}` : path;
  let reply, text;
  try {
    reply = await fetch(address, { method, headers, body, signal: AbortSignal.timeout(seconds * 1000) });
    text = await reply.text();
  } catch {
    throw new CallError(t("The bridge does not answer."), 0);
  }
  const answer = reply.headers.get("Content-Type")?.includes("json") ? JSON.parse(text, exact) : null;
  if (!reply.ok) throw new CallError(answer?.error ?? (text.trim() || reply.statusText), reply.status, answer);
  return answer ?? text;
}
