// The editor: type, see what `check` finds, review the diff, apply, and go back.

import { confirmed, message, toast } from "./controls.js";
import { make, pill } from "./dom.js";
import { TextBox } from "./editor-box.js";
import { conflictView, markerFindings } from "./editor-conflict.js";
import { Drafts, isChanged } from "./editor-drafts.js";
import { findingList, isError } from "./editor-findings.js";
import { fileTab, layOut } from "./editor-layout.js";
import { lastChange, reviewed } from "./editor-review.js";
import { withTemplate } from "./editor-templates.js";
import { deviceNames, withPointsFile } from "./editor-toml.js";
import { uploadView } from "./editor-upload.js";
import { translator } from "./language.js";
import { call } from "./server.js";
import { may, onSession } from "./session.js";

const t = translator({
  "Checking…": "검사 중…",
  "Not checked": "검사하지 못함",
  "No errors": "오류 없음",
  "Errors: {count}": "오류 {count}건",
  "Applying…": "적용 중…",
  "Applied. The bridge runs with these files.": "적용했습니다. 브리지가 이 설정으로 동작합니다.",
  "The previous files are back, and the bridge runs with them.": "이전 파일로 되돌렸으며, 브리지가 그 설정으로 동작합니다.",
  "Nothing was changed. See the errors above.": "아무것도 바뀌지 않았습니다. 위의 오류를 확인하십시오.",
  "No answer came, so the change may or may not be in force. Load the page again to see; your text is kept.":
    "응답이 없어 적용 여부를 알 수 없습니다. 페이지를 새로 고쳐 확인하십시오. 입력한 내용은 유지됩니다.",
  "Your changes are not applied. They stay in this tab until you log in again.": "변경 내용은 적용되지 않았습니다. 다시 로그인할 때까지 이 탭에 보관됩니다.",
  "Discard your changes to {name}?": "{name}의 변경 내용을 버리시겠습니까?",
  "The file on the box stays as it is.": "게이트웨이에 있는 파일은 그대로입니다.",
  Discard: "버리기",
});
const TYPING_PAUSE = 600;
const PATIENCE = 90; // A reload may wait for dead devices.
const CONFLICT = 409;

let parts, box, user, drafts, current, upload, timer;
let findings = [];
let work = Promise.resolve();

const report = (kind, text) => parts.outcome.replaceChildren(message(kind, text));
const setVerdict = (tone, text) => parts.verdict.replaceChildren(pill(tone, text));
const post = (action, json) => call(`api/files/${action}`, { json, seconds: PATIENCE });

// Steps run one at a time, so a slow answer never lands on top of a newer one.
function step(action) {
  return (...values) => {
    work = work.then(() => action(...values)).catch(explain);
  };
}

async function explain(error) {
  setVerdict("idle", t("Not checked"));
  if (error.status === CONFLICT) await refresh().catch(() => null);
  if (error.status !== CONFLICT || !drafts.conflicts().length) report("error", error.message);
}

function drawTabs() {
  const state = (name) => ({ current: name === current, changed: drafts.changed().includes(drafts.get(name)) });
  parts.tabs.replaceChildren(...drafts.names().map((name) => fileTab(name, state(name), step(() => open(name)))));
  parts.discard.disabled = !isChanged(drafts.get(current));
  parts.apply.disabled = !drafts.changed().length || drafts.conflicts().length > 0;
}

const markLines = () => box.mark(findings.filter((each) => each.file === current && each.line));

async function open(name) {
  const draft = await drafts.open(drafts.names().includes(name) ? name : drafts.config);
  current = draft.name;
  box.show(current, draft.text, current === drafts.config);
  markLines();
  drawTabs();
  const settle = (each) => step((text) => edit(each.name, () => drafts.settle(each.name, text)));
  parts.conflicts.replaceChildren(...drafts.conflicts().map((each) => conflictView(each, settle(each))));
  parts.history.replaceChildren(...(drafts.undo ? lastChange(drafts.undo, goBack(drafts.undo.id)) : []));
}

async function refresh() {
  await drafts.refresh();
  await drafts.open(drafts.config);
  await open(current);
}

async function jump({ file, line }) {
  await open(file);
  box.goToLine(line ?? 1);
}

function showFindings(found) {
  findings = found;
  const count = findings.filter(isError).length;
  if (count) setVerdict("down", t("Errors: {count}", { count }));
  else setVerdict("up", t("No errors"));
  parts.findings.replaceChildren(...(findings.length ? [findingList(findings, drafts.names(), step(jump))] : []));
  markLines();
}

// Gives the bridge's answer, or null if there is none for the text as it stands.
async function check() {
  clearTimeout(timer);
  if (drafts.conflicts().length) {
    setVerdict("idle", t("Not checked"));
    return null;
  }
  const change = drafts.asChange();
  const markers = change.files.flatMap(markerFindings);
  const answer = markers.length ? { ok: false, findings: markers } : await post("check", change);
  if (JSON.stringify(change) !== JSON.stringify(drafts.asChange())) return null;
  showFindings(answer.findings);
  return { ...answer, change };
}

function checkSoon() {
  parts.outcome.replaceChildren();
  setVerdict("idle", t("Checking…"));
  clearTimeout(timer);
  timer = setTimeout(step(check), TYPING_PAUSE);
}

function typed(name, text) {
  if (drafts.get(name).text === text) return;
  drafts.type(name, text);
  drawTabs();
  checkSoon();
}

// A change to the drafts that the user did not type.
async function edit(name, change) {
  change();
  await open(name);
  checkSoon();
}

async function putInForce(action, json, success) {
  report("info", t("Applying…"));
  let answer;
  try {
    answer = await post(action, json);
  } catch (error) {
    parts.outcome.replaceChildren();
    if (error.status !== 0) throw error;
    return report("warning", t("No answer came, so the change may or may not be in force. Load the page again to see; your text is kept."));
  }
  showFindings(answer.findings);
  if (!answer.ok) return report("error", t("Nothing was changed. See the errors above."));
  if (json.files) drafts.markApplied(json);
  report("success", success);
  // A change to [web] can end the session or move the page. The files are in force all the same.
  await refresh().catch(drawTabs);
}

async function apply() {
  const answer = await check();
  if (!answer?.change.files.length) return;
  if (!answer.ok) {
    const first = answer.findings.find((each) => isError(each) && each.line && drafts.names().includes(each.file));
    report("error", t("Nothing was changed. See the errors above."));
    if (first) await jump(first);
  } else if (await reviewed(answer)) {
    await putInForce("apply", answer.change, t("Applied. The bridge runs with these files."));
  }
}

// Going back is a change too, so a second click would put the unwanted files in force again.
function goBack(id) {
  return step(async (click) => {
    if (click.detail > 1 || id !== drafts.undo?.id) return;
    await putInForce("undo", { id }, t("The previous files are back, and the bridge runs with them."));
  });
}

async function discard() {
  const name = current;
  const comfort = make("p", "", t("The file on the box stays as it is."));
  if (await confirmed(t("Discard your changes to {name}?", { name }), comfort, t("Discard"), "danger")) {
    await edit(name, () => drafts.discard(name));
  }
}

async function addTemplate(template) {
  const { text, cursor } = withTemplate(drafts.get(drafts.config).text, template);
  await edit(drafts.config, () => drafts.type(drafts.config, text));
  box.goTo(cursor);
}

function closeUpload() {
  upload?.remove();
  parts.card.hidden = false;
}

async function addPointsFile(name, text, device) {
  await drafts.open(name);
  closeUpload();
  await edit(drafts.config, () => {
    drafts.type(name, text);
    if (device) drafts.type(drafts.config, withPointsFile(drafts.get(drafts.config).text, device, name));
  });
}

function openUpload(file) {
  const devices = () => deviceNames(drafts.get(drafts.config).text);
  upload = uploadView(file, { fileNames: drafts.names, deviceNames: devices, addPointsFile: step(addPointsFile), closeUpload });
  parts.card.hidden = true;
  parts.card.after(upload);
}

export function mount(element) {
  parts = layOut({ apply: step(apply), discard: step(discard), addTemplate: step(addTemplate), upload: step(openUpload) });
  element.append(parts.card);
  box = new TextBox(parts.box, typed);
  onSession((session) => (user = session.user));
  addEventListener("beforeunload", (event) => {
    if (drafts?.changed().length) event.preventDefault();
  });
}

export const show = step(async () => {
  if (drafts?.user !== user) {
    drafts = new Drafts(user);
    findings = [];
    box.forgetAll();
    closeUpload();
  }
  parts.outcome.replaceChildren();
  await refresh();
  await check();
});

export function hide() {
  clearTimeout(timer);
  if (!may("configure") && drafts?.changed().length) toast("warning", t("Your changes are not applied. They stay in this tab until you log in again."));
}
