"""The recogniser: a token for each note, and attention over the notes."""
