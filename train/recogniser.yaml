# The bundled recogniser. Make the banks first: see docs/training.md.
task: recogniser
notes: [banks/real.safetensors, banks/fluid.safetensors, banks/muse.safetensors]
# Two groups, each with someone for every class. A twin never hears its group, which shows how unsure a note can be.
strangers:
  - [
    philharmonia_clarinet, philharmonia_flute, philharmonia_oboe, philharmonia_saxophone, philharmonia_trombone,
    philharmonia_trumpet, philharmonia_cello, philharmonia_double_bass, philharmonia_tuba, philharmonia_bassoon,
    philharmonia_horn, philharmonia_viola, philharmonia_violin, minji-kim, csd-bajos, csd-soprano, berklee, bainter,
    shinyguitar, emilyguitar, allan764_steel, headroom, splendid, vcsl_yamaha_upright, jobro_piano, pastabass, tonejs,
    cabled_mess_harmonium, tarane468_celtic_harp, atonia_vibraphone, vcsl_xylophone, marc-ihm, karoryfer_saxophone,
    FluidR3_GM, nsynth_organ_electronic_007, nsynth_bass_synthetic_068, freepats_hohner, pjcohen_harpsichord,
    ]
  - [
    iowa, winer, ixox, nitech, vocadito, ganjo, salamander, zenph, MuseScore_General_Full, iowa_violin,
    iowa_early_violin, john-garner, csd-contraalt, csd-tenor1-06, vsco2_horn, vsco2_trumpet, vsco2_tuba,
    vsco2_clarinet, vsco2_double_bass, vsco2_pipe_organ, mtg_tenor, mtg_soprano, freepats_kawai_upright,
    freepats_spanish_guitar, learman_martin_hd28, freepats_fender, growlybass, freepats_hohner, vcsl_folk_harp,
    vcsl_marimba, vcsl_hohner_super64, pjcohen_harpsichord, nsynth_organ_electronic_007, nsynth_bass_synthetic_068,
    ]
twin_epochs: 2
epochs: 6
context_epochs: 3
steps_per_epoch: 1000
batch_size: 4
learning_rate: 3.5e-3
weight_decay: 0.06
replay: 3
passages:
  scores: banks/musicnet.csv.gz
  rooms: banks/rooms
  drum_strokes: banks/drums
  backdrops: banks/other
  collection_weights:
    FluidR3_GM: 0.5
    MuseScore_General_Full: 0.4
    nsynth: 0.7
    slowed-violins: 0.4
    quickened-cellos: 0.2
    quickened-trombones: 0.3
