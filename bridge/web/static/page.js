// Starts the page.

import { byId, fill, having } from "./dom.js";
import { language, otherLanguage, switchLanguage } from "./language.js";
import "./overview.js";
import "./point.js";
import "./more-views.js";
import { refresh } from "./refresh.js";
import "./search.js";
import { startViews } from "./views.js";

const LANGUAGE_NAMES = { en: "English", ko: "한국어" };

document.documentElement.lang = language;
fill(having(byId("language"), { lang: otherLanguage }), LANGUAGE_NAMES[otherLanguage]);
byId("language").addEventListener("click", switchLanguage);
startViews();
refresh();
