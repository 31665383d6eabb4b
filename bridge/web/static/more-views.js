// The views beside the overview, in the order of their tabs. Each script calls addView.

import "./read.js";
import "./frames.js";
import "./zero.js";
import "./editor.js";
