"""Notes as they are written: reading scores, and engraving them."""
