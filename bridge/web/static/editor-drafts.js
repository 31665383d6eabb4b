// The files that the editor holds, and what the user has typed into them.
//
// A draft is { name, version, saved, text, newer }. `saved` is the box's text at `version`; both are null for a new
// file. `newer` is the box's file, if that changed under the user's typing. Only the user ever discards `text`.

import { call } from "./server.js";

export const isChanged = (draft) => draft.text !== draft.saved;
const fresh = ({ name, version, text }) => ({ name, version, saved: text, text, newer: null });
const missing = (name) => ({ name, version: null, text: null });

export class Drafts {
  config = null;
  undo = null;
  #listed = [];
  #drafts = new Map();
  #key;

  // The browser's tab keeps the typing, so it outlives a reload of the page and a change of language.
  constructor(user) {
    this.user = user;
    this.#key = `fieldbridge.drafts.${user}`;
    try {
      for (const draft of JSON.parse(sessionStorage.getItem(this.#key)) ?? []) this.#drafts.set(draft.name, draft);
    } catch {
      // The browser forbids storage.
    }
  }

  #remember() {
    try {
      sessionStorage.setItem(this.#key, JSON.stringify(this.changed()));
    } catch {
      // The storage is full or forbidden. The browser still asks before the page is left.
    }
  }

  names = () => [...new Set([...this.#listed, ...this.#drafts.keys()])];
  get = (name) => this.#drafts.get(name);
  changed = () => [...this.#drafts.values()].filter(isChanged);
  conflicts = () => this.changed().filter((draft) => draft.newer);
  asChange = () => ({ files: this.changed().map(({ name, text, version }) => ({ name, text, version })) });

  async #read(name) {
    return this.#listed.includes(name) ? call("api/file", { query: { name } }) : missing(name);
  }

  // A name that the box does not have becomes a new file.
  async open(name) {
    if (!this.#drafts.has(name)) {
      const file = await this.#read(name);
      if (!this.#drafts.has(name)) this.#drafts.set(name, fresh(file));
    }
    return this.#drafts.get(name);
  }

  type(name, text) {
    this.#drafts.get(name).text = text;
    this.#remember();
  }

  #take(file) {
    if (file.version === null) this.#drafts.delete(file.name);
    else this.#drafts.set(file.name, fresh(file));
  }

  discard(name) {
    const { version, saved, newer } = this.#drafts.get(name);
    this.#take(newer ?? { name, version, text: saved });
    this.#remember();
  }

  // From here on, `text` counts as a change to the box's newer file.
  settle(name, text) {
    this.#drafts.set(name, { ...fresh(this.#drafts.get(name).newer), text });
    this.#remember();
  }

  markApplied(change) {
    for (const { name, text } of change.files) this.#drafts.get(name).saved = text;
    this.#remember();
  }

  // Follows the box's files, except where that would replace the user's typing.
  async refresh() {
    const { config, files, undo } = await call("api/files");
    Object.assign(this, { config, undo });
    this.#listed = files.map((file) => file.name);
    for (const name of [...this.#drafts.keys()]) {
      const file = await this.#read(name);
      const draft = this.#drafts.get(name);
      if (!draft) continue;
      if (!isChanged(draft) || draft.text === file.text) this.#take(file);
      else if (draft.saved === file.text) Object.assign(draft, { version: file.version, newer: null });
      else draft.newer = file;
    }
    this.#remember();
  }
}
