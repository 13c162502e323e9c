# The bundled recogniser. Make the banks first: see docs/training.md.
notes:
  - banks/notes.safetensors
  - banks/fluid.safetensors
  - banks/tim.safetensors
  - banks/muse.safetensors
epochs: 9
steps_per_epoch: 600
model:
  temperature: 0.82  # from fit_context.py; it plays no part in training
mixer:
  polyphony: [1, 5]
  balance: 0.65
  collection_weights: {FluidR3_GM: 0.6, TimGM6mb: 0.4, MuseScore_General_Full: 0.6}
