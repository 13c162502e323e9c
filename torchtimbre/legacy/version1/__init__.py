"""The networks of format version 1, kept so that stored models and recipes work as they did.

Their weights hold only for exactly these features, so nothing here may change what it computes.
"""
