// The button that sets the counters back to zero.

import { button, confirmed, toast } from "./controls.js";
import { having, make } from "./dom.js";
import { translator } from "./language.js";
import { overviewActions } from "./overview.js";
import { call } from "./server.js";
import { may, onSession } from "./session.js";

const t = translator({
  "Zero the counters": "카운터 초기화",
  "The counts of requests and errors start again from zero, for everyone, and in the metrics too.":
    "요청 수와 오류 수가 0부터 다시 시작합니다. 모든 사용자와 메트릭에 적용됩니다.",
  "The counters are zero.": "카운터를 초기화했습니다.",
});

async function zero() {
  const effect = make("p", "", t("The counts of requests and errors start again from zero, for everyone, and in the metrics too."));
  if (!(await confirmed(t("Zero the counters"), effect, t("Zero the counters")))) return;
  try {
    await call("api/counters/zero", { json: {} });
    toast("success", t("The counters are zero."));
  } catch (error) {
    toast("error", error.message);
  }
}

const zeroButton = having(button(t("Zero the counters"), zero, "small"), { id: "zero" });
onSession(() => overviewActions.replaceChildren(may("operate") ? zeroButton : ""));
