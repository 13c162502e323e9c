"""The second recogniser: two encoders, networks over parts and context, and the rules after them."""
