
// The piano roll over the spectrogram. Only what is in view is drawn, and the spectrogram comes in cached tiles.

const TILE_COLUMNS = 48;
const MOST_TILES = 600;
const TILE_MILLISECONDS = 7; // of each frame, for making tiles
const ROWS_PER_SEMITONE = 4;
const BAR_LABEL_PIXELS = 30;
const RANGE_DB = 55;
const SPAN_SECONDS = [1, 240];
const PLAIN_COLOURS = 6; // later instruments are striped as well, since their colours alone could be confused
const LANE_DRUMS = ["cymbal", "hihat", "tom", "snare", "kick"];
const DRUM_ROW_PIXELS = 12;
const NOTE_NAMES = ["C", "C♯", "D", "D♯", "E", "F", "F♯", "G", "G♯", "A", "A♯", "B"];

const pitchName = (pitch) => NOTE_NAMES[Math.round(pitch) % 12] + (Math.floor(Math.round(pitch) / 12) - 1);
const clockTime = (time) => `${Math.floor(time / 60)}:${(Math.floor((time % 60) * 10) / 10).toFixed(1).padStart(4, "0")}`;
const clamp = (value, low, high) => Math.max(Math.min(value, high), low);

function paintNote(pen, x, y, width, height, { colour, number }) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
  if (number < PLAIN_COLOURS || width < 4) return;
  pen.fillStyle = number < 2 * PLAIN_COLOURS ? "#fff" : "#000";
  pen.fillRect(x, y + 0.38 * height, width, Math.max(0.24 * height, 1));
}

class Roll {
  constructor(canvas, notes, seconds, rate, downbeats, strokes) {
    Object.assign(this, { canvas, notes, seconds, rate, downbeats, strokes, start: 0, samples: null, tiles: new Map() });
    this.span = clamp(seconds, SPAN_SECONDS[0], 20);
    let reached = 0;
    this.reached = notes.map((note) => (reached = Math.max(reached, note.offset)));
  }

  /** Make room for every note's pitch. */
  fit() {
    const low = Math.floor(this.notes.reduce((low, note) => Math.min(low, note.pitch), 57)) - 3;
    const high = Math.ceil(this.notes.reduce((high, note) => Math.max(high, note.pitch), 69)) + 8;
    if (low !== this.low || high !== this.high) this.tiles.clear();
    Object.assign(this, { low, high });
  }

  /** The notes that sound between two times. */
  within(from, until) {
    let first = 0, stop = this.notes.length;
    while (first < stop) {
      const middle = (first + stop) >> 1;
      if (this.reached[middle] < from) first = middle + 1;
      else stop = middle;
    }
    const found = [];
    for (let k = first; k < this.notes.length && this.notes[k].onset <= until; k++) {
      if (this.notes[k].offset >= from && !this.notes[k].isDeleted) found.push(this.notes[k]);
    }
    return found;
  }

  scrollTo(start) {
    this.start = clamp(start, 0, this.seconds - this.span);
  }

  zoom(factor, around) {
    const span = clamp(this.span * factor, SPAN_SECONDS[0], Math.min(SPAN_SECONDS[1], this.seconds));
    const start = around - ((around - this.start) * span) / this.span;
    this.span = span;
    this.scrollTo(start);
  }

  reveal(time) {
    if (time < this.start || time > this.start + 0.92 * this.span) this.scrollTo(time - 0.08 * this.span);
  }

  x = (time) => ((time - this.start) / this.span) * this.width;
  y = (pitch) => ((this.high - pitch) / (this.high - this.low)) * this.height;
  timeAt = (x) => this.start + (x / this.width) * this.span;

  noteAt(x, y) {
    const distance = (note) => Math.abs(this.y(note.pitch) - y) + (this.x(note.onset) > x || this.x(note.offset) < x);
    const near = this.within(this.timeAt(x - 2), this.timeAt(x + 2)).sort((a, b) => distance(a) - distance(b))[0];
    return near && distance(near) < Math.max(0.7 * (this.y(0) - this.y(1)), 5) ? near : null;
  }

  makeTile(number, hop) {
    const rows = (this.high - this.low) * ROWS_PER_SEMITONE, image = new ImageData(TILE_COLUMNS, rows);
    const edge = (row) => (hertz(this.high - row / ROWS_PER_SEMITONE) * FFT_SIZE) / this.rate;
    for (let column = 0; column < TILE_COLUMNS; column++) {
      const [real, imaginary] = spectrumAt(this.samples, Math.round((number * TILE_COLUMNS + column + 0.5) * hop), true);
      for (let row = 0; row < rows; row++) {
        const bin = Math.min(Math.round(edge(row + 0.5)), FFT_SIZE / 2);
        const level = 10 * Math.log10((real[bin] ** 2 + imaginary[bin] ** 2) / (FFT_SIZE / 12) ** 2 + 1e-12);
        image.data[4 * (row * TILE_COLUMNS + column) + 3] = 150 * clamp(1 + level / RANGE_DB, 0, 1) ** 1.5;
      }
    }
    const tile = Object.assign(document.createElement("canvas"), { width: TILE_COLUMNS, height: rows });
    tile.getContext("2d").putImageData(image, 0, 0);
    return tile;
  }

  /** Returns whether tiles are still missing. */
  drawSpectrogram(pen) {
    const hop = 2 ** Math.max(Math.round(Math.log2((2 * this.span * this.rate) / this.width)), 8);
    const seconds = (TILE_COLUMNS * hop) / this.rate, deadline = performance.now() + TILE_MILLISECONDS;
    let isPartial = false;
    for (let number = Math.floor(this.start / seconds); number * seconds < this.start + this.span; number++) {
      const key = `${hop} ${number}`, left = Math.round(this.x(number * seconds));
      if (!this.tiles.has(key) && performance.now() < deadline) this.tiles.set(key, this.makeTile(number, hop));
      if (this.tiles.size > MOST_TILES) this.tiles.delete(this.tiles.keys().next().value);
      if (!this.tiles.has(key)) isPartial = true;
      else pen.drawImage(this.tiles.get(key), left, 0, Math.round(this.x((number + 1) * seconds)) - left, this.height);
    }
    return isPartial;
  }

  drawBarLines(pen) {
    let lastLabel = -Infinity;
    this.downbeats.forEach((time, bar) => {
      if (time < this.start || time > this.start + this.span) return;
      pen.fillStyle = "#0004", pen.fillRect(this.x(time), 0, 1, this.height);
      if (this.x(time) - lastLabel < BAR_LABEL_PIXELS) return;
      pen.fillStyle = "#333", pen.fillText(bar + 1, (lastLabel = this.x(time)) + 3, 11);
    });
  }

  drawAxes(pen) {
    pen.font = "11px system-ui, sans-serif";
    this.drawBarLines(pen);
    for (let pitch = Math.ceil(this.low / 12) * 12; pitch < this.high; pitch += 12) {
      pen.fillStyle = "#0002", pen.fillRect(0, this.y(pitch), this.width, 1);
      pen.fillStyle = "#333", pen.fillText(pitchName(Math.max(pitch, 0)), 3, this.y(pitch) - 3);
    }
    const step = [0.5, 1, 2, 5, 10, 30].find((seconds) => this.span / seconds < 14) ?? 60;
    for (let time = Math.ceil(this.start / step) * step; time < this.start + this.span; time += step) {
      pen.fillRect(this.x(time), this.height - 6, 1, 6);
      pen.fillText(clockTime(time).replace(/\.0$/, ""), this.x(time) + 3, this.height - 4);
    }
  }

  drawStrokes(pen) {
    pen.fillStyle = "#f2f2f2";
    pen.fillRect(0, this.height, this.width, LANE_DRUMS.length * DRUM_ROW_PIXELS);
    const top = (drum) => this.height + LANE_DRUMS.indexOf(drum) * DRUM_ROW_PIXELS;
    for (const [time, drum, velocity] of this.strokes) {
      if (time < this.start || time > this.start + this.span) continue;
      pen.fillStyle = `rgba(0, 0, 0, ${0.25 + velocity / 170})`;
      pen.fillRect(this.x(time), top(drum) + 2, 3, DRUM_ROW_PIXELS - 3);
    }
    pen.fillStyle = "#0072b2";
    for (const drum of LANE_DRUMS) pen.fillText(drum, 3, top(drum) + DRUM_ROW_PIXELS - 2);
  }

  /** Returns whether it should be drawn again. */
  draw({ playhead, selected, styleOf, isAudible }) {
    const { canvas } = this, scale = devicePixelRatio, pen = canvas.getContext("2d");
    const lane = this.strokes.length ? LANE_DRUMS.length * DRUM_ROW_PIXELS : 0;
    this.width = Math.max(canvas.clientWidth, 1), this.height = Math.max(canvas.clientHeight - lane, 1);
    const size = [Math.round(this.width * scale), Math.round((this.height + lane) * scale)];
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    pen.setTransform(scale, 0, 0, scale, 0, 0);
    pen.clearRect(0, 0, this.width, this.height);
    const isPartial = this.samples !== null && this.drawSpectrogram(pen), thickness = this.y(0) - this.y(1);
    this.drawAxes(pen);
    if (lane) this.drawStrokes(pen);
    const box = (note) => [this.x(note.onset), this.y(note.pitch + 0.5), Math.max(this.x(note.offset) - this.x(note.onset) - 1, 1), thickness];
    const visible = this.within(this.start, this.start + this.span);
    for (const note of visible) {
      pen.globalAlpha = isAudible(note) ? 0.5 + 0.5 * (note.isCorrected ? 1 : note.confidence ?? 1) : 0.12;
      paintNote(pen, ...box(note), styleOf(note.instrument));
    }
    pen.globalAlpha = 1;
    for (const note of selected ? visible : []) {
      pen.lineWidth = note === selected ? 3 : 1;
      if (note === selected || (note.voice !== null && note.voice === selected.voice)) pen.strokeRect(...box(note));
    }
    pen.fillStyle = "#000";
    pen.fillRect(this.x(playhead) - 1, 0, 2, this.height + lane);
    return isPartial;
  }
}
