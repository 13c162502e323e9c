"""From plans to sound, in tensors."""
