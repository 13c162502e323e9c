"""Who plays it, and how. All of it is decided on the host."""
