# The bundled mask network. Make the banks first: see docs/training.md.
task: mask
notes: [banks/real.safetensors, banks/band.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
recordings: [{path: banks/phrases, without: [held-out]}, banks/vocoded]
epochs: 4
steps_per_epoch: 800
batch_size: 1
replay: 2
learning_rate: 5.0e-3
weight_decay: 0.02
passages:
  seconds: 3
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  bands: 0.65
  solos: 0.05
  no_music: 0
  false_notes: 0
  missing_notes: 0
  collection_weights: {FluidR3_GM: 0.5, MuseScore_General_Full: 0.4, vocadito: 2.5, sectoid: 0.15}
