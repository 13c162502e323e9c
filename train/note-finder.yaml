# The bundled note finder. Make the banks first: see docs/training.md.
task: note-finder
init: banks/starting-pitch.safetensors
# The players who are left out have annotated solos, which are for measuring it.
notes:
  - {path: banks/real.safetensors, without: [john-garner, minji-kim, emil-telmanyi, vocadito]}
  - banks/band.safetensors
  - banks/fluid.safetensors
  - banks/muse.safetensors
# Nor does it learn from chords that a note finder labelled, which would only teach it that one's mistakes.
recordings:
  - path: banks/phrases
    without: [bach-violin, vocadito, guitarset, open-goldberg, pdx, bainter, ax_grinder, sectoid, belofilms, klangio, held-out]
  - {path: banks/vocoded, without: [vocadito]}
hold_out: [winer, zenph, vsco2_clarinet, vsco2_violin, mtg_tenor]
epochs: 14
steps_per_epoch: 500
batch_size: 3
learning_rate: 2.5e-3
weight_decay: 0.03
passages:
  seconds: 2.6
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  collection_weights: {FluidR3_GM: 0.4, MuseScore_General_Full: 0.4, slowed-violins: 0.4, nsynth: 0.6, oscillators: 0.7}
  bands: 0.45
  lone_notes: 0.03
  phrases: 0.8
  composed: 0.5
  no_music: 0.08
  late_entries: 0.02
  balance_db: 8
  tuning_cents: 50
  eq_db: 3.5
  reverb: 0.75
