# The bundled recogniser's twin, for measuring: it hears no real collection but Philharmonia, and not MuseScore's
# SoundFont, which may share samples with the others.
notes:
  - banks/notes.safetensors
  - banks/fluid.safetensors
  - banks/tim.safetensors
hold_out: [iowa, karoryfer, quartertone, vcsl, vpo, vsco2]
epochs: 5
steps_per_epoch: 600
model:
  temperature: 0.82  # from fit_context.py; it plays no part in training
mixer:
  polyphony: [1, 5]
