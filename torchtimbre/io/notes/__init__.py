"""Notes at the times when they sound: tables, MIDI, JSON and JAMS."""
