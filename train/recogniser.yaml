# The bundled recogniser. Make the banks first: see docs/training.md.
task: note-transformer
notes:
  - banks/real.safetensors
  - banks/band.safetensors
  - banks/fluid.safetensors
  - banks/muse.safetensors
  - banks/held-out.safetensors
recordings: [banks/phrases, banks/vocoded]
hold_out: [held-out]
cycles: 6
epochs: 14
steps_per_epoch: 1200
batch_size: 24
passes: 6
learning_rate: 2.0e-3
weight_decay: 0.05
passages:
  seconds: 28
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: [banks/other, banks/drum-loops]
  bands: 0.38
  solos: 0.3
  lone_notes: 0.1
  no_music: 0.1
  eq_db: 3.5
  collection_weights: &weights
    FluidR3_GM: 0.5
    MuseScore_General_Full: 0.4
    nsynth: 0.7
    oscillators: 0.7
    slowed-violins: 0.4
    quickened-cellos: 0.2
    quickened-trombones: 0.3
    choral-singing: 0.5
    piper: 0.6
    vocadito: 2.5
    sectoid: 0.15
later_cycles:
  - {epochs: 7, steps_per_epoch: 1000, batch_size: 48}
  - {epochs: 16, steps_per_epoch: 200, passes: 2, learning_rate: 1.2e-3}
  - {epochs: 9, passes: 3, passages: {bands: 0.4, solos: 0.4, self_accompanied: 0.09}}
  # By now it knows its own players too well, so they are varied more and the weights decay faster.
  - epochs: 10
    learning_rate: 8.0e-4
    weight_decay: 0.3
    passages:
      eq_db: 5.0
      collection_weights: {<<: *weights, slowed-violins: 0.1, quickened-cellos: 0.05}
  - {epochs: 9, learning_rate: 1.2e-3}
