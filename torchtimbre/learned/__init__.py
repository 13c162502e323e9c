"""Layers that are built on the bundled models."""
