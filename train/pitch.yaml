# The bundled multi-F0 model. Make the banks first: see docs/training.md.
task: pitch
notes:
  - banks/notes.safetensors
  - banks/fluid.safetensors
  - banks/tim.safetensors
  - banks/muse.safetensors
  - banks/other.safetensors
hold_out: [vpo]
epochs: 22
steps_per_epoch: 400
batch_size: 6
learning_rate: 6.0e-3
weight_decay: 0.02
mixer:
  seconds: 1.5
  polyphony: [0, 5]
  notes_per_voice: 3
  stagger: 0.5
  legato: 0.35
  consonance: 0.7
  doubling: 0.3
  gain_db: 6
  tuning_cents: 40
  detune_cents: 12
  vibrato: 0.15
  eq_db: 4
  reverb: 0.6
  lowpass: 0.15
  drums: 0.2
  snr_db: [10, 60]
