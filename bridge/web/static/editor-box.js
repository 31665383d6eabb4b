// The text box: CodeMirror, with one document for each file, so that each keeps its cursor and its Ctrl-Z.

import * as cm from "./codemirror.js";

// The page's colours reach into the shadow root as variables, so dark mode needs nothing more.
const THEME = cm.EditorView.theme({
  "&": { height: "100%", background: "var(--card)" },
  "&.cm-focused": { outline: "none" },
  ".cm-scroller": { fontFamily: "ui-monospace, Consolas, D2Coding, monospace", lineHeight: "1.55" },
  ".cm-content": { caretColor: "var(--ink)" },
  ".cm-gutters": { background: "var(--page)", color: "var(--dim)", borderColor: "var(--rule)" },
  ".cm-activeLineGutter": { background: "var(--rule)" },
  ".cm-tooltip": { background: "var(--card)", borderColor: "var(--edge)", maxWidth: "min(600px, 90vw)" },
  ".cm-lintRange-error": { backgroundColor: "var(--alarm)" },
});
const COLOURS = cm.HighlightStyle.define([
  { tag: cm.tags.comment, color: "var(--dim)" },
  { tag: cm.tags.string, color: "var(--up)" },
  { tag: cm.tags.number, color: "var(--stopped)" },
  { tag: cm.tags.atom, color: "var(--two)", fontWeight: "600" },
  { tag: cm.tags.propertyName, color: "var(--one)" },
]);

// When typing replaces coloured text, Chromium tries to keep the colour in a style attribute, which the
// Content-Security-Policy forbids. So the editor makes that change itself.
function replaceSelection(event, view) {
  if (event.inputType !== "insertText" || !event.data || view.composing || view.state.selection.main.empty) return false;
  view.dispatch(view.state.replaceSelection(event.data), { userEvent: "input.type", scrollIntoView: true });
  return true;
}

const COMMON = [
  THEME,
  cm.EditorView.domEventHandlers({ beforeinput: replaceSelection }),
  cm.lintGutter(),
  cm.lineNumbers(),
  cm.highlightActiveLineGutter(),
  cm.history(),
  cm.keymap.of([...cm.standardKeymap, ...cm.historyKeymap, { key: "Mod-/", run: cm.toggleComment }]),
];
const TOML = [cm.StreamLanguage.define(cm.toml), cm.syntaxHighlighting(COLOURS)];

// The smallest one change that makes `wanted` of `text`. It leaves the cursor alone wherever it can.
function changeBetween(text, wanted) {
  const shorter = Math.min(text.length, wanted.length);
  let head = 0;
  let tail = 0;
  while (head < shorter && text[head] === wanted[head]) head++;
  while (tail < shorter - head && text.at(-1 - tail) === wanted.at(-1 - tail)) tail++;
  return { from: head, to: text.length - tail, insert: wanted.slice(head, wanted.length - tail) };
}

export class TextBox {
  #states = new Map();
  #name = null;
  #view;
  #listener;

  constructor(host, onChange) {
    // In a shadow root CodeMirror builds its styles through the CSSOM. Elsewhere it adds a <style> element, which
    // the Content-Security-Policy forbids.
    const root = host.attachShadow({ mode: "open" });
    this.#view = new cm.EditorView({ root, parent: root, extensions: cm.EditorView.editable.of(false) });
    this.#listener = cm.EditorView.updateListener.of((update) => {
      if (update.docChanged) onChange(this.#name, update.state.doc.toString());
    });
  }

  show(name, text, isToml) {
    if (name !== this.#name) {
      this.#states.set(this.#name, this.#view.state);
      this.#name = name;
      this.#view.setState(this.#states.get(name) ?? this.#newState(name, text, isToml));
    }
    const shown = this.#view.state.doc.toString();
    if (shown !== text) this.#view.dispatch({ changes: changeBetween(shown, text) });
  }

  #newState(name, doc, isToml) {
    const label = cm.EditorView.contentAttributes.of({ "aria-label": name });
    return cm.EditorState.create({ doc, extensions: [COMMON, label, this.#listener, isToml ? TOML : []] });
  }

  // Ctrl-Z must not bring back what another user typed.
  forgetAll() {
    this.#states.clear();
    this.#name = null;
    this.#view.setState(cm.EditorState.create({ extensions: cm.EditorView.editable.of(false) }));
  }

  #line(number) {
    const { doc } = this.#view.state;
    return doc.line(Math.min(Math.max(number, 1), doc.lines));
  }

  mark(findings) {
    const diagnostics = findings.map(({ level, line, text }) => {
      const { from, to } = this.#line(line);
      return { from, to, severity: level, message: text };
    });
    this.#view.dispatch(cm.setDiagnostics(this.#view.state, diagnostics));
  }

  goToLine(number) {
    this.goTo(this.#line(number).from);
  }

  goTo(position) {
    const effects = cm.EditorView.scrollIntoView(position, { y: "center" });
    this.#view.dispatch({ selection: { anchor: position }, effects });
    this.#view.focus();
  }
}
