"""From a recording to its notes, their instruments, their features and their sound."""
