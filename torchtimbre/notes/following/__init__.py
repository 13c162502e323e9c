"""Following a score through a performance."""
