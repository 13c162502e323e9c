"""Note banks, and the readers of sample collections."""
