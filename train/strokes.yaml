# The bundled stroke finder. Make the banks first: see docs/training.md.
task: strokes
notes: [banks/real.safetensors, banks/band.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
recordings: [{path: banks/phrases, without: [held-out]}, banks/vocoded]
epochs: 5
steps_per_epoch: 700
batch_size: 1
replay: 11
model: {width: 128}
learning_rate: 3.0e-3
weight_decay: 0.03
passages:
  seconds: 4
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  bands: 0.55
  solos: 0.7
  no_music: 0.08
  lone_notes: 0.05
  composed: 0.25
  reverb: 0.65
  collection_weights: {oscillators: 2}
  eq_db: 4
