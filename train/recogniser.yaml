# The bundled recogniser. Make the banks first: see docs/training.md.
task: recogniser
notes: [banks/real.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
# Someone for every class. The twin never hears them, so they show the context how unsure a note can be.
strangers: [
  iowa, winer, ixox, nitech, vocadito, ganjo, salamander, zenph, MuseScore_General_Full,
  iowa_violin, iowa_early_violin, john-garner, csd-contraalt, csd-tenor1-06, vsco2_horn, vsco2_trumpet, vsco2_tuba,
  vsco2_clarinet, vsco2_double_bass, vsco2_pipe_organ, mtg_tenor, mtg_soprano, freepats_kawai_upright,
  freepats_spanish_guitar, learman_martin_hd28, freepats_fender, growlybass, freepats_hohner, vcsl_folk_harp,
  vcsl_marimba, vcsl_hohner_super64, pjcohen_harpsichord, nsynth_organ_electronic_007, nsynth_bass_synthetic_068,
]
twin_epochs: 9
epochs: 21
context_epochs: 10
steps_per_epoch: 500
batch_size: 6
learning_rate: 3.0e-3
weight_decay: 0.06
replay: 1
passages:
  scores: banks/musicnet.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  collection_weights: {FluidR3_GM: 0.5, MuseScore_General_Full: 0.4, slowed-violins: 0.4, nsynth: 0.7}
