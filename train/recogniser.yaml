# The bundled recogniser. Make the banks first: see docs/training.md.
task: recogniser
init: banks/starting-recogniser.safetensors
init_share: 0.5
model: {part_layers: 3, drums: true}
notes: [banks/real.safetensors, banks/band.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
recordings: [banks/phrases, banks/vocoded]
epochs: 12
context_epochs: 4
steps_per_epoch: 500
batch_size: 4
learning_rate: 1.0e-3
weight_decay: 0.05
replay: 1
passages:
  seconds: 3.5
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  bands: 0.45
  lone_notes: 0.05
  no_music: 0.06
  collection_weights:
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
