"""Random chords, as the papers measure on."""
