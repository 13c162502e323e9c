"""Note banks, the readers of sample collections, and the chord mixer."""
