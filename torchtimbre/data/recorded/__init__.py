"""Whole recordings with what is known of them."""
