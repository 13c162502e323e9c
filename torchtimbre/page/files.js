
// The notes as a table and as a standard MIDI file.

const DRUM_CHANNEL = 9;
const USUAL_VELOCITY = 80;
const STROKE_SECONDS = 0.06;

function csvOf(notes) {
  // The mark in front keeps a spreadsheet from taking a name for a formula.
  const cell = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const rows = notes.map((note) => `${note.onset},${note.offset},${note.pitch},${cell(note.instrument)}\n`);
  return new Blob(["\ufeffonset,offset,pitch,instrument\n", ...rows], { type: "text/csv" });
}

const bytesOf = (text) => [...new TextEncoder().encode(text)];
const bigEndian = (value, size) => Array.from({ length: size }, (_, k) => (value >>> (8 * (size - 1 - k))) & 255);

function variableLength(value) {
  const bytes = [value & 127];
  while ((value >>>= 7)) bytes.unshift((value & 127) | 128);
  return bytes;
}

const metaEvent = (kind, text) => [255, kind, ...variableLength(bytesOf(text).length), ...bytesOf(text)];

/** From [tick, bytes] pairs. Those at one tick keep their order. */
function midiTrack(events) {
  events.sort((a, b) => a[0] - b[0]);
  const body = events.flatMap(([tick, bytes], k) => [...variableLength(tick - (k ? events[k - 1][0] : 0)), ...bytes]);
  return bytesOf("MTrk").concat(bigEndian(body.length + 4, 4), body, [0, 255, 47, 0]);
}

function tickAt(time, { times, beatTicks }) {
  const beat = clamp(times.findLastIndex((start) => start <= time), 0, times.length - 2);
  return Math.round((beat + (time - times[beat]) / (times[beat + 1] - times[beat])) * beatTicks);
}

/** `notes` are in order of onset. One that is struck again while it sounds ends there. */
function noteEvents(notes, channel, clock) {
  const events = [], lastEnd = new Map();
  for (const note of notes) {
    const key = Math.round(note.pitch), start = tickAt(note.onset, clock);
    const end = [Math.max(tickAt(note.offset, clock), start + 1), [128 + channel, key, 0]];
    if (lastEnd.has(key)) lastEnd.get(key)[0] = Math.min(lastEnd.get(key)[0], start);
    lastEnd.set(key, end);
    events.push([start, [144 + channel, key, note.velocity ?? USUAL_VELOCITY]], end);
  }
  return events;
}

function midiOf(notes, strokes, { clock, programs, drumKeys, mark }) {
  const programOf = new Map(programs), tracks = [[...clock.events]];
  for (const name of new Set(notes.map((note) => note.instrument))) {
    const place = (tracks.length - 1) % 15, channel = place + (place >= DRUM_CHANNEL);
    const heading = [metaEvent(3, name), metaEvent(1, mark), [192 + channel, programOf.get(name) ?? 0]];
    const own = notes.filter((note) => note.instrument === name);
    tracks.push(heading.map((bytes) => [0, bytes]).concat(noteEvents(own, channel, clock)));
  }
  const hits = strokes.map(([onset, drum, velocity]) => ({ onset, offset: onset + STROKE_SECONDS, pitch: drumKeys[drum], velocity }));
  if (hits.length) tracks.push([[0, metaEvent(3, "drums")]].concat(noteEvents(hits, DRUM_CHANNEL, clock)));
  const header = [...bytesOf("MThd"), 0, 0, 0, 6, 0, 1, ...bigEndian(tracks.length, 2), ...bigEndian(clock.ticksPerQuarter, 2)];
  return new Blob([header, ...tracks.map(midiTrack)].map((bytes) => new Uint8Array(bytes)), { type: "audio/midi" });
}
