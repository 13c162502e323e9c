# The bundled note finder. Make the banks first: see docs/training.md.
task: note-finder
notes:
  # These players' annotated solos are for measuring it.
  - {path: banks/real.safetensors, without: [john-garner, minji-kim, emil-telmanyi, vocadito]}
  - banks/fluid.safetensors
  - banks/muse.safetensors
hold_out: [winer, zenph, vsco2_clarinet, vsco2_violin, mtg_tenor]
epochs: 24
steps_per_epoch: 500
batch_size: 3
learning_rate: 5.0e-3
weight_decay: 0.03
passages:
  seconds: 2.6
  scores: banks/musicnet.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  collection_weights: {FluidR3_GM: 0.4, MuseScore_General_Full: 0.4, slowed-violins: 0.4, nsynth: 0.6}
  composed: 0.5
  no_music: 0.08
  late_entries: 0.02
  balance_db: 8
  tuning_cents: 50
  eq_db: 3.5
  reverb: 0.75
