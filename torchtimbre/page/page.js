
// The controls. Names only ever reach the document as text.

const byId = (id) => document.getElementById(id);
const make = (tag, properties = {}, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const percent = (chance) => `${Math.round(100 * chance)}%`;

const content = JSON.parse(byId("content").textContent);
const notes = content.notes.map(([onset, offset, pitch, name, confidence, voice, alternatives, velocity], index) => {
  const instrument = name ?? "unknown", likeliest = [[instrument, confidence], ...alternatives];
  return { index, onset, offset, pitch, instrument, confidence, voice, likeliest, velocity };
});
const roll = new Roll(byId("roll"), notes, content.seconds, content.rate, content.downbeats, content.strokes);
const edits = new Edits(content.key, notes, showEdit);
const remaining = () => notes.filter((note) => !note.isDeleted);
const player = new Player(content.rate, () => setPlaying(false));
const lineUp = new Map(content.lineUp), runnersUp = new Map(content.runnersUp), styles = new Map(), soloed = new Set(), muted = new Set();
let selected = null, playhead = 0, isPlaying = false, isDrawDue = false;

function styleOf(name) {
  if (!styles.has(name)) styles.set(name, { colour: content.colours[styles.size % PLAIN_COLOURS], number: styles.size });
  return styles.get(name);
}

const isAudible = (note) => (soloed.size ? soloed.has(note.instrument) : !muted.has(note.instrument));

function redraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    if (isPlaying) roll.reveal((playhead = Math.min(player.time, content.seconds)));
    byId("clock").value = `${clockTime(playhead)} / ${clockTime(content.seconds)}`;
    byId("position").value = playhead;
    if (roll.draw({ playhead, selected, styleOf, isAudible }) || isPlaying) redraw();
  });
}

// Listening

function only(isWanted, keepsRest) {
  const settings = { rate: content.rate, tuning: content.tuning, notesAt: (a, b) => roll.within(a, b), isWanted, keepsRest };
  return (first, stop) => isolate(roll.samples, first, stop, settings);
}

function setPlaying(wanted) {
  isPlaying = wanted && roll.samples !== null;
  byId("play").textContent = isPlaying ? "Pause" : "Play";
  player.stop();
  if (isPlaying) {
    if (playhead >= content.seconds - 0.1) playhead = 0;
    const whole = (first, stop) => roll.samples.subarray(first, stop);
    player.play(playhead, roll.samples.length / content.rate, soloed.size || muted.size ? only(isAudible, !soloed.size) : whole);
  }
  redraw();
}

function seek(time) {
  roll.reveal((playhead = clamp(time, 0, content.seconds)));
  setPlaying(isPlaying);
}

function hear(note) {
  setPlaying(false);
  const from = Math.max(note.onset - 0.06, 0), until = Math.min(note.offset, note.onset + 4) + 0.2;
  if (roll.samples) player.play(from, until, only((other) => other === note, false));
}

function toggle(names, name) {
  if (!names.delete(name)) names.add(name);
  for (const button of byId("line-up").querySelectorAll("button")) button.refresh();
  setPlaying(isPlaying);
}

// The panels

function switchButton(label, names, name) {
  const button = make("button", { textContent: label, ariaLabel: `${label} ${name}`, onclick: () => toggle(names, name) });
  button.refresh = () => button.setAttribute("aria-pressed", names.has(name));
  button.refresh();
  return button;
}

function showLineUp() {
  const parts = new Map();
  for (const note of remaining()) {
    const part = parts.get(note.instrument) ?? { count: 0, seconds: 0, confidence: 0 };
    part.count += 1, part.seconds += note.offset - note.onset, part.confidence += note.isCorrected ? 1 : note.confidence ?? NaN;
    parts.set(note.instrument, part);
  }
  for (const names of [soloed, muted]) for (const name of names) if (!parts.has(name)) names.delete(name);
  const rows = [...parts].sort((a, b) => b[1].seconds - a[1].seconds).map(([name, { count, confidence }]) => {
    const swatch = make("canvas", { width: 22, height: 12 });
    paintNote(swatch.getContext("2d"), 0, 0, 22, 12, styleOf(name));
    const sureness = lineUp.has(name) ? `, ${percent(lineUp.get(name))} that it plays` : confidence ? `, ${percent(confidence / count)} sure` : "";
    const [other, chance] = runnersUp.get(name) ?? [];
    const doubt = other ? ` (or ${other}, ${percent(chance)})` : "";
    const label = make("span", {}, make("b", { textContent: name }), doubt, make("small", { textContent: `${count} notes${sureness}` }));
    return make("li", {}, swatch, label, switchButton("Solo", soloed, name), switchButton("Mute", muted, name));
  });
  byId("line-up").replaceChildren(...(rows.length ? rows : ["No notes were found."]));
  if (content.drums !== null) byId("drums").textContent = content.drums ? "Drums play too." : "No drums.";
  byId("names").replaceChildren(...[...new Set([...parts.keys(), ...content.classes])].map((value) => make("option", { value })));
}

function select(note) {
  selected = note;
  const voice = note.voice === null ? "" : `, voice ${note.voice}`;
  const choices = note.likeliest.filter(([, chance]) => chance !== null).map(([name, chance]) =>
    make("button", { textContent: `${name} ${percent(chance)}`, title: "Give the note this name", onclick: () => rename([note], name) }));
  const heading = `${note.instrument}${note.isCorrected ? " (corrected)" : ""}: ${pitchName(note.pitch)} at ${clockTime(note.onset)}${voice}`;
  byId("about").replaceChildren(make("b", { textContent: heading }), ...choices);
  byId("renaming").disabled = false;
  if (!isPlaying) roll.reveal((playhead = Math.min(note.onset, content.seconds)));
  redraw();
}

// Correcting

const fileName = (suffix) => `${content.title.replace(/\.\w+$/, "")}-${suffix}`;
const quoted = (word) => (/^\w[\w.-]*$/.test(word) ? word : `'./${word.replaceAll("'", "'\\''")}'`);
const corrected = () => remaining().filter((note) => note.isCorrected);

/** The command that names the rest by the corrections. It needs all the notes too, once any is deleted or moved. */
function command() {
  const words = ["torchtimbre identify", quoted(content.title)];
  if (edits.changesNotes) words.push("--notes", quoted(fileName("notes.csv")));
  if (corrected().length) words.push("--corrections", quoted(fileName("corrections.csv")));
  return [...words, "-o", quoted(fileName("corrected.html"))].join(" ");
}

function showEdit() {
  const count = edits.done.length;
  byId("undo").disabled = !count;
  byId("redo").disabled = !edits.undone.length;
  byId("download").disabled = !corrected().length;
  const keeping = edits.isKept ? "kept in this browser" : "which a reload would lose";
  const advice = [`${count} edit${count > 1 ? "s" : ""}, ${keeping}. For the rest to follow, download and run`, make("code", { textContent: command() })];
  byId("status").replaceChildren(...(count ? advice : []));
  roll.fit();
  showLineUp();
  if (selected?.isDeleted) deselect();
  if (selected) select(selected);
  if (count || edits.undone.length) roll.canvas.focus();
  redraw();
}

function deselect() {
  selected = null;
  byId("renaming").disabled = true;
  byId("about").textContent = "Click a note, or press an arrow key.";
}

function rename(some, name) {
  if (name.trim()) edits.apply(some, { instrument: name.trim(), isCorrected: true });
  else byId("name").focus();
}

const transpose = (semitones) => selected && edits.apply([selected], { pitch: clamp(selected.pitch + semitones, 0, 127) });
const remove = () => selected && edits.apply([selected], { isDeleted: true });
const voiceOf = (note) => notes.filter((other) => other === note || (note.voice !== null && other.voice === note.voice));
const partOf = (note) => notes.filter((other) => other.instrument === note.instrument);
const download = (blob, suffix) => make("a", { href: URL.createObjectURL(blob), download: fileName(suffix) }).click();

// Mouse and keys

function step(direction) {
  const left = remaining(), first = left.find((note) => note.offset >= playhead) ?? left.at(-1);
  if (first) select(selected ? left[clamp(left.indexOf(selected) + direction, 0, left.length - 1)] : first);
}

function climb(direction) {
  if (!selected) return step(0);
  const rise = (note) => direction * (note.pitch - selected.pitch);
  select(roll.within(selected.onset, selected.offset).filter((note) => rise(note) > 0).sort((a, b) => rise(a) - rise(b))[0] ?? selected);
}

const zoom = (factor) => roll.zoom(factor, clamp(playhead, roll.start, roll.start + roll.span));
const KEYS = new Map(Object.entries({
  " ": () => setPlaying(!isPlaying),
  arrowright: () => step(1),
  arrowleft: () => step(-1),
  arrowup: (event) => (event.shiftKey ? transpose(1) : climb(1)),
  arrowdown: (event) => (event.shiftKey ? transpose(-1) : climb(-1)),
  enter: () => selected && hear(selected),
  r: () => selected && (byId("name").focus(), byId("name").select()),
  s: () => selected && toggle(soloed, selected.instrument),
  m: () => selected && toggle(muted, selected.instrument),
  z: (event) => (event.shiftKey ? edits.redo() : edits.undo()),
  delete: remove,
  backspace: remove,
  "+": () => zoom(1 / 1.5),
  "=": () => zoom(1 / 1.5),
  "-": () => zoom(1.5),
  pagedown: () => (deselect(), seek(playhead + 0.8 * roll.span)),
  pageup: () => (deselect(), seek(playhead - 0.8 * roll.span)),
  home: () => seek(0),
}));

addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(), isOwnKey = event.target.matches("button") && [" ", "enter"].includes(key);
  if (event.target.id === "name") {
    if (key === "enter") rename(event.shiftKey ? voiceOf(selected) : [selected], event.target.value);
    if (key === "escape") roll.canvas.focus();
  } else if (KEYS.has(key) && !isOwnKey && !event.target.matches("input") && (key === "z" || !(event.ctrlKey || event.metaKey || event.altKey))) {
    event.preventDefault();
    KEYS.get(key)(event);
    redraw();
  }
});
roll.canvas.addEventListener("click", ({ offsetX, offsetY }) => {
  const note = roll.noteAt(offsetX, offsetY);
  if (note) hear(note), select(note);
  else seek(roll.timeAt(offsetX));
});
roll.canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  if (event.ctrlKey) roll.zoom(Math.exp(event.deltaY / 200), roll.timeAt(event.offsetX));
  else roll.scrollTo(roll.start + ((event.deltaX + event.deltaY) / roll.width) * roll.span);
  redraw();
}, { passive: false });
byId("position").max = content.seconds;
byId("position").oninput = (event) => seek(Number(event.target.value));
byId("play").onclick = () => setPlaying(!isPlaying);
byId("zoom-in").onclick = () => (zoom(1 / 1.5), redraw());
byId("zoom-out").onclick = () => (zoom(1.5), redraw());
byId("rename-note").onclick = () => rename([selected], byId("name").value);
byId("rename-voice").onclick = () => rename(voiceOf(selected), byId("name").value);
byId("rename-part").onclick = () => rename(partOf(selected), byId("name").value);
byId("raise").onclick = () => transpose(1);
byId("lower").onclick = () => transpose(-1);
byId("delete").onclick = remove;
byId("undo").onclick = () => edits.undo();
byId("redo").onclick = () => edits.redo();
byId("download").onclick = () => download(csvOf(corrected()), "corrections.csv");
byId("download-all").onclick = () => download(csvOf(remaining()), "notes.csv");
byId("download-midi").onclick = () => download(midiOf(remaining(), content.strokes, content.midi), "notes.mid");
new ResizeObserver(redraw).observe(roll.canvas);
edits.load();

const encoded = atob(byId("sound").textContent), bytes = new Uint8Array(encoded.length);
for (let k = 0; k < bytes.length; k++) bytes[k] = encoded.charCodeAt(k);
new OfflineAudioContext(1, 1, content.rate).decodeAudioData(bytes.buffer).then(
  (buffer) => ((roll.samples = buffer.getChannelData(0)), (byId("play").disabled = false), redraw()),
  () => (byId("status").textContent = "This browser could not decode the recording."),
);
