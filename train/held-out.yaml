# The bundled recogniser's twin, for measuring: it hears no real collection but Philharmonia.
task: network
notes:
  - banks/notes.safetensors
  - banks/fluid.safetensors
  - banks/tim.safetensors
hold_out: [iowa, karoryfer, quartertone, vcsl, vpo, vsco2]
epochs: 4
steps_per_epoch: 150
batch_size: 24
replay: 2
