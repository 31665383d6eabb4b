// Starts the page.

import { byId, fill, having } from "./dom.js";
import { language, switchLanguage } from "./language.js";
import "./overview.js";
import "./point.js";
import "./more-views.js";
import { refresh } from "./refresh.js";
import "./search.js";
import { startViews } from "./views.js";

const other = language === "ko" ? { lang: "en", name: "English" } : { lang: "ko", name: "한국어" };

document.documentElement.lang = language;
fill(having(byId("language"), { lang: other.lang }), other.name);
byId("language").addEventListener("click", switchLanguage);
startViews();
refresh();
