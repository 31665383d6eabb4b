// Who is logged in, and the box in the header that logs in and out. The bridge decides; this only follows it.

import { button, dialog, field, message, toast } from "./controls.js";
import { byId, having, make } from "./dom.js";
import { translator } from "./language.js";
import { call, useSession } from "./server.js";
import { drawViews } from "./views.js";

const t = translator({
  "Log in": "로그인",
  "Log out": "로그아웃",
  "Name": "사용자 이름",
  "Password": "비밀번호",
  "Cancel": "취소",
  "view": "조회",
  "operate": "조작",
  "configure": "설정",
  "Your session has ended. Log in again.": "세션이 끝났습니다. 다시 로그인하세요.",
});
const ROLES = { view: t("view"), operate: t("operate"), configure: t("configure") };
const CHECK_EVERY = 5000;

const listeners = [];
let session = { enabled: false, user: null, role: null, token: null };
let changes = 0; // Counts logins and logouts, so that a check that began before one is ignored.

export function may(role) {
  const ranks = Object.keys(ROLES);
  return ranks.indexOf(session.role) >= ranks.indexOf(role);
}

// The listener is called at once, and whenever the user or the role changes.
export function onSession(listener) {
  listeners.push(listener);
  listener(session);
}

function adopt(fresh) {
  const changed = ["enabled", "user", "role"].some((key) => fresh[key] !== session[key]);
  session = fresh;
  if (!changed) return;
  listeners.forEach((listener) => listener(session));
  drawViews();
}

async function check() {
  const before = changes;
  const fresh = await call("api/session");
  if (changes !== before) return;
  if (session.user && !fresh.user) toast("warning", t("Your session has ended. Log in again."));
  adopt(fresh);
}

async function change(path, json) {
  await check(); // The bridge may have restarted, and then the token is a new one.
  changes += 1;
  try {
    adopt(await call(path, { json }));
  } finally {
    changes += 1;
  }
}

function askToLogIn() {
  if (byId("login-name")) return;
  const name = having(make("input", ""), { id: "login-name", autocomplete: "username", autocapitalize: "none", required: "" });
  const password = having(make("input", ""), { id: "login-password", type: "password", autocomplete: "current-password", required: "" });
  const submit = having(button(t("Log in"), null, "primary"), { id: "login-submit" });
  const problem = having(make("div", ""), { hidden: "" });
  const actions = make("div", "actions", button(t("Cancel"), () => box.close()), submit);
  const form = make("form", "stack", field(t("Name"), name), field(t("Password"), password), problem, actions);
  const box = dialog(t("Log in"), form);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    submit.disabled = true;
    try {
      await change("api/login", { name: name.value.trim(), password: password.value });
      box.close();
    } catch (error) {
      problem.replaceChildren(message("error", error.message));
      problem.hidden = false;
      password.select();
    }
    submit.disabled = false;
  });
}

const logOut = () => change("api/logout", {}).catch((error) => toast("error", error.message));

function drawAccount({ enabled, user, role }) {
  const account = byId("account");
  account.hidden = !enabled;
  if (!enabled) return account.replaceChildren();
  if (!user) return account.replaceChildren(having(button(t("Log in"), askToLogIn, "small"), { id: "login-open" }));
  const who = make("span", "who", user, " ", make("span", "dim", ROLES[role]));
  account.replaceChildren(who, having(button(t("Log out"), logOut, "small"), { id: "logout" }));
}

async function refused(code) {
  await check().catch(() => null);
  if (code === "no_login" && !session.user) askToLogIn();
}

async function keepChecking() {
  await check().catch(() => null); // The header already says when the bridge does not answer.
  setTimeout(keepChecking, CHECK_EVERY);
}

useSession({ token: () => session.token ?? "", refused });
onSession(drawAccount);
keepChecking();
