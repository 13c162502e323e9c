
// Playing the recording a block at a time, so that solo, mute and corrections are heard at once.

const BLOCK_SAMPLES = 8192;
const AHEAD_SECONDS = 0.5;
const HIDDEN_AHEAD_SECONDS = 2.5; // a hidden tab's timers fire only once a second

class Player {
  /** `render(first, stop)` gives the samples to play; `onEnd` is called when playing stops by itself. */
  constructor(rate, onEnd) {
    Object.assign(this, { rate, onEnd, sources: new Set(), timer: null, context: null });
  }

  get isPlaying() {
    return this.timer !== null;
  }

  get time() {
    return this.from + Math.max(this.context.currentTime - this.startedAt, 0);
  }

  play(from, until, render) {
    this.stop();
    this.context ??= new AudioContext({ sampleRate: this.rate });
    this.context.resume();
    this.from = from;
    this.startedAt = Math.ceil((this.context.currentTime + 0.06) * this.rate) / this.rate;
    const origin = Math.round(from * this.rate), end = Math.round(until * this.rate);
    let next = origin;
    const feed = () => {
      const ahead = document.hidden ? HIDDEN_AHEAD_SECONDS : AHEAD_SECONDS;
      while (next < end && next / this.rate < this.time + ahead) {
        const stop = Math.min(next + BLOCK_SAMPLES, end);
        this.schedule(render(next, stop), this.startedAt + (next - origin) / this.rate);
        next = stop;
      }
      if (this.time >= until) this.stop(), this.onEnd();
    };
    this.timer = setInterval(feed, 50);
    feed();
  }

  schedule(samples, when) {
    const buffer = this.context.createBuffer(1, samples.length, this.rate);
    buffer.copyToChannel(samples, 0);
    const source = new AudioBufferSourceNode(this.context, { buffer });
    source.connect(this.context.destination);
    source.onended = () => this.sources.delete(source);
    source.start(when);
    this.sources.add(source);
  }

  stop() {
    clearInterval(this.timer);
    this.timer = null;
    for (const source of this.sources) source.stop();
    this.sources.clear();
  }
}
