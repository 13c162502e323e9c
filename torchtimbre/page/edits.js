
// The user's edits. They are kept in the browser as a list, so that they survive a reload and can still be undone.

const EDITS_VERSION = 1;

class Edits {
  /** `key` names these very notes. `onChange` is called whenever they have changed. */
  constructor(key, notes, onChange) {
    Object.assign(this, { key: `torchtimbre ${key}`, notes, onChange, done: [], undone: [], isKept: true });
    this.originals = notes.map(({ instrument, pitch }) => ({ instrument, pitch, isCorrected: false, isDeleted: false }));
    addEventListener("storage", (event) => event.key === this.key && this.load()); // from another tab
  }

  load() {
    try {
      const stored = JSON.parse(localStorage.getItem(this.key));
      this.done = stored?.version === EDITS_VERSION ? stored.edits : [];
    } catch {
      this.isKept = false; // as in a notebook's frame
    }
    this.replay();
  }

  save() {
    try {
      localStorage.setItem(this.key, JSON.stringify({ version: EDITS_VERSION, edits: this.done }));
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
    this.replay();
  }

  replay() {
    this.notes.forEach((note, index) => Object.assign(note, this.originals[index]));
    for (const { indices, change } of this.done) for (const index of indices) Object.assign(this.notes[index], change);
    this.onChange();
  }

  apply(notes, change) {
    this.done.push({ indices: notes.map((note) => note.index), change });
    this.undone = [];
    this.save();
  }

  undo() {
    this.undone.push(...this.done.splice(-1));
    this.save();
  }

  redo() {
    this.done.push(...this.undone.splice(-1));
    this.save();
  }

  /** Whether any note is deleted or moved, and not only renamed. */
  get changesNotes() {
    return this.notes.some((note, index) => note.isDeleted || note.pitch !== this.originals[index].pitch);
  }
}
