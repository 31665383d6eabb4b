// The one way in which the page calls the bridge.

import { translator } from "./language.js";

const t = translator({
  "The bridge does not answer.": "브리지가 응답하지 않습니다.",
  "You are not logged in, or your session has ended.": "로그인하지 않았거나 세션이 끝났습니다.",
  "This needs the role {role}.": "{role} 권한이 필요합니다.",
  "The bridge did not recognise this page. Try again.": "브리지가 이 페이지를 확인하지 못했습니다. 다시 시도하세요.",
  "This is too large. The limit is {most} bytes.": "너무 큽니다. 최대 {most}바이트입니다.",
  "The name or the password is wrong.": "사용자 이름 또는 비밀번호가 틀렸습니다.",
  "Too many tries. Wait {wait} s.": "시도가 너무 많습니다. {wait}초 뒤에 다시 하세요.",
  "{most} others are watching frames. Try again later.": "이미 {most}명이 프레임을 보고 있습니다. 나중에 다시 하세요.",
});

// By the code of a refusal. Any other is shown in the bridge's own words.
const REFUSALS = {
  no_login: () => t("You are not logged in, or your session has ended."),
  wrong_role: (answer) => t("This needs the role {role}.", answer),
  other_site: () => t("The bridge did not recognise this page. Try again."),
  too_large: (answer) => (answer.most ? t("This is too large. The limit is {most} bytes.", answer) : answer.message),
  wrong_password: () => t("The name or the password is wrong."),
  throttled: (answer) => t("Too many tries. Wait {wait} s.", answer),
  too_many_viewers: (answer) => t("{most} others are watching frames. Try again later.", answer),
};
const ABOUT_THE_SESSION = ["no_login", "wrong_role", "other_site"];

// session.js supplies the token for each POST, and hears when a refusal says that the session has changed.
let session = { token: () => "", refused: () => null };
export const useSession = (hooks) => (session = hooks);

// `status` is 0 if no answer came.
class CallError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

// A 64-bit counter has more digits than a JavaScript number holds.
function exact(key, value, context) {
  const rounded = key === "value" && typeof value === "number" && !Number.isSafeInteger(value);
  return rounded && context?.source ? context.source : value;
}

function noAnswer() {
  throw new CallError(t("The bridge does not answer."), 0);
}

async function contentOf(reply) {
  const text = await reply.text().catch(noAnswer);
  return reply.headers.get("Content-Type")?.includes("json") ? JSON.parse(text, exact) : text;
}

async function accepted(path, query, options) {
  const reply = await fetch(query ? `${path}?${new URLSearchParams(query)}` : path, options).catch(noAnswer);
  if (reply.ok) return reply;
  const answer = await contentOf(reply);
  if (typeof answer === "string") throw new CallError(answer.trim() || reply.statusText, reply.status);
  if (ABOUT_THE_SESSION.includes(answer.error) && path !== "api/session") session.refused(answer.error);
  throw new CallError(REFUSALS[answer.error]?.(answer) ?? answer.message, reply.status);
}

// Gives the answer's JSON, or its text if it is not JSON. `json` or `body` makes the call a POST.
export async function call(path, { query, json, body, seconds = 10 } = {}) {
  const headers = {};
  if (json !== undefined) {
    body = JSON.stringify(json);
    headers["Content-Type"] = "application/json";
  }
  const method = body === undefined ? "GET" : "POST";
  if (method === "POST") headers["X-CSRF-Token"] = session.token();
  return contentOf(await accepted(path, query, { method, headers, body, signal: AbortSignal.timeout(seconds * 1000) }));
}

// Gives each line of an answer that goes on, as JSON, until it ends or the signal aborts it.
export async function* lines(path, query, signal) {
  const reply = await accepted(path, query, { signal });
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (true) {
    const { done, value } = await reader.read().catch(noAnswer);
    if (done) return;
    const whole = (unfinished + value).split("\n");
    unfinished = whole.pop();
    yield* whole.map((line) => JSON.parse(line));
  }
}
