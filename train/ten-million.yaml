# A test of endurance: ten EM iterations, each over a million new mixtures of one 40 ms window.
task: gmm
notes:
  - banks/real.safetensors
instruments: [flute, clarinet, oboe, violin, cello]
hold_out: [iowa]
epochs: 10
steps_per_epoch: 1000
batch_size: 1000
model:
  components: 32
mixer:
  plain: true
  seconds: 0.039
  polyphony: [1, 2]
  legato: 1
  gain_db: 6
  detune_cents: 30
