"use strict";
// Short-time spectra of the recording, for the picture and for hearing some notes without the rest.

const FFT_SIZE = 4096;
const WINDOW = Float32Array.from({ length: FFT_SIZE }, (_, k) => Math.sin((Math.PI * k) / FFT_SIZE));
const COSINES = Float32Array.from({ length: FFT_SIZE / 2 }, (_, k) => Math.cos((2 * Math.PI * k) / FFT_SIZE));
const SINES = Float32Array.from({ length: FFT_SIZE / 2 }, (_, k) => -Math.sin((2 * Math.PI * k) / FFT_SIZE));
const REVERSED = new Uint16Array(FFT_SIZE);
for (let k = 1; k < FFT_SIZE; k++) REVERSED[k] = (REVERSED[k >> 1] >> 1) | (k & 1 ? FFT_SIZE >> 1 : 0);

const hertz = (pitch, tuning = 440) => tuning * 2 ** ((pitch - 69) / 12);

/** In place. With its arguments swapped it is the inverse, times FFT_SIZE. */
function fft(real, imaginary) {
  for (let k = 0; k < FFT_SIZE; k++) {
    const other = REVERSED[k];
    if (other <= k) continue;
    const re = real[k], im = imaginary[k];
    real[k] = real[other], imaginary[k] = imaginary[other];
    real[other] = re, imaginary[other] = im;
  }
  for (let half = 1, stride = FFT_SIZE / 2; half < FFT_SIZE; half *= 2, stride /= 2) {
    for (let start = 0; start < FFT_SIZE; start += 2 * half) {
      for (let a = start, b = start + half, turn = 0; a < start + half; a++, b++, turn += stride) {
        const re = real[b] * COSINES[turn] - imaginary[b] * SINES[turn];
        const im = real[b] * SINES[turn] + imaginary[b] * COSINES[turn];
        real[b] = real[a] - re, imaginary[b] = imaginary[a] - im;
        real[a] += re, imaginary[a] += im;
      }
    }
  }
}

/** Of the frame around a sample. `sharp` squares the window, which lowers its skirts. */
function spectrumAt(samples, centre, sharp = false) {
  const real = new Float32Array(FFT_SIZE), imaginary = new Float32Array(FFT_SIZE), first = centre - FFT_SIZE / 2;
  for (let k = Math.max(-first, 0); k < Math.min(FFT_SIZE, samples.length - first); k++) {
    real[k] = samples[first + k] * WINDOW[k] * (sharp ? WINDOW[k] : 1);
  }
  fft(real, imaginary);
  return [real, imaginary];
}

/** How much of each bin the harmonics of these notes claim. Low harmonics claim the most. */
function claims(notes, rate, tuning) {
  const claim = new Float32Array(FFT_SIZE / 2 + 1);
  for (const note of notes) {
    const spacing = (hertz(note.pitch, tuning) * FFT_SIZE) / rate;
    for (let number = 1; number <= 40 && number * spacing < FFT_SIZE / 2; number++) {
      const centre = number * spacing, reach = Math.min(Math.max(0.025 * centre, 3), Math.max(spacing / 2, 2));
      for (let bin = Math.max(Math.ceil(centre - reach), 0); bin < Math.min(centre + reach, claim.length); bin++) {
        claim[bin] += (1 - ((bin - centre) / reach) ** 2) / number ** 2;
      }
    }
  }
  return claim;
}

/** The samples `first` to `stop`, with only the share of each bin that the wanted notes claim. */
function isolate(samples, first, stop, { rate, tuning, notesAt, isWanted, keepsRest }) {
  const hop = FFT_SIZE / 2, out = new Float32Array(stop - first), rest = 1e-5;
  for (let centre = Math.floor(first / hop) * hop; centre < stop + hop; centre += hop) {
    const sounding = notesAt((centre - hop / 2) / rate - 0.05, (centre + hop / 2) / rate);
    const wanted = claims(sounding.filter(isWanted), rate, tuning), all = claims(sounding, rate, tuning);
    const [real, imaginary] = spectrumAt(samples, centre);
    for (let k = 0; k < FFT_SIZE; k++) {
      const bin = Math.min(k, FFT_SIZE - k), share = (wanted[bin] + (keepsRest ? rest : 0)) / (all[bin] + rest);
      real[k] *= share, imaginary[k] *= share;
    }
    fft(imaginary, real);
    for (let at = Math.max(centre - hop, first); at < Math.min(centre + hop, stop); at++) {
      out[at - first] += (real[at - centre + hop] * WINDOW[at - centre + hop]) / FFT_SIZE;
    }
  }
  return out;
}
