# The bundled recogniser. Make the banks first: see docs/training.md.
task: recogniser
init: banks/starting-recogniser.safetensors
model: {part_layers: 3, drums: true}
notes: [banks/real.safetensors, banks/band.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
recordings: [banks/phrases, banks/vocoded]
# Someone for every class. The first stage does without them, which shows the context how unsure a note can be.
folds: [
  philharmonia_clarinet, philharmonia_flute, philharmonia_oboe, philharmonia_saxophone, philharmonia_trombone,
  philharmonia_trumpet, philharmonia_cello, philharmonia_double_bass, philharmonia_tuba, philharmonia_bassoon,
  philharmonia_horn, philharmonia_viola, philharmonia_violin, csd-bajos, csd-soprano, berklee, bainter, vocadito,
  nitech, librosa, guitarset, commons, shinyguitar, emilyguitar, allan764_steel, project16, quartertone, headroom,
  splendid, vcsl_yamaha_upright, jobro_piano, pastabass, karoryfer_swagbass, karoryfer_ergo, tonejs, ax_grinder,
  cabled_mess_harmonium, karoryfer_unitra, tarane468_celtic_harp, atonia_vibraphone, vcsl_xylophone, marc-ihm,
  sullivan_pianet, karoryfer_saxophone, FluidR3_GM, nsynth_organ_electronic_007, nsynth_bass_synthetic_068,
  freepats_hohner, pjcohen_harpsichord, freepats_synth_brass_1, freepats_synth_square, synth-0, synth-1, synth-4,
  synth-6, synth-8, organ-36, organ-37,
  ]
fold_epochs: 2
epochs: 5
context_epochs: 4
steps_per_epoch: 500
batch_size: 4
learning_rate: 2.0e-3
weight_decay: 0.05
replay: 1
passages:
  seconds: 3.5
  scores: banks/musicnet.csv.gz
  band_scores: banks/bands.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  bands: 0.5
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
