"""Sizes past which input is refused at once. All lie far above real use."""

MAX_ORDER = 1024
MAX_HARMONICS = 1024
MAX_SOURCES = 256
MAX_SECONDS = 24 * 3600
MAX_SAMPLE_RATE = 768_000
MAX_NOTES = 1_000_000
MAX_TEXT_BYTES = 512 * 2**20
MAX_MODEL_BYTES = 2**30
