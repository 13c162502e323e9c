"""Training the model kinds of version 1, which users' recipes and programs still name."""
