// The editor's tab. Its scripts, and the large library under them, load only when the tab is first opened.

import { message } from "./controls.js";
import { translator } from "./language.js";
import { may } from "./session.js";
import { addView } from "./views.js";

const t = translator({
  Config: "설정",
  "The editor could not be loaded. Load the page again.": "편집기를 불러오지 못했습니다. 페이지를 새로 고치십시오.",
});
let loading = null;

async function load(element) {
  try {
    const editor = await import("./editor-view.js");
    editor.mount(element);
    return editor;
  } catch (error) {
    element.append(message("error", t("The editor could not be loaded. Load the page again.")));
    throw error;
  }
}

addView({
  name: "editor",
  title: t("Config"),
  visible: () => may("configure"),
  mount: (element) => (loading = load(element)),
  show: async () => (await loading).show(),
  hide: async () => (await loading).hide(),
});
