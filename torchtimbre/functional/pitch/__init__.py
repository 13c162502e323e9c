"""Finding and refining F0s."""
