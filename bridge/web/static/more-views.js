// What a login adds: the views in the order of their tabs, and the overview's button that zeroes the counters.

import "./read.js";
import "./frames.js";
import "./zero.js";
import "./editor.js";
