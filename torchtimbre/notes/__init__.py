"""Notes, and how frames become notes and notes become voices."""
