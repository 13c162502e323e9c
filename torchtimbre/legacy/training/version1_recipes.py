"""Recipes that were written when the bundled models were of version 1's kinds."""

from typing import Any

_SUCCESSORS = {"network": "recogniser", "pitch": "note-finder"}
# For each kind: a weight that only it has, and the settings that it was bundled with.
_BUNDLED = {"network": ("model.heads.0.bias", {"temperature": 0.82}), "pitch": ("model.blocks.0.mix.bias", {})}


def bundled_config(kind: str, checkpoint_weights: list[str]) -> dict[str, Any] | None:
    """The settings of version 1's bundled model, if the checkpoint began from it. It then holds all that it needs."""
    mark, config = _BUNDLED.get(kind, ("", {}))
    return dict(config) if mark in checkpoint_weights else None


def upgraded(kind: str, config: dict[str, Any], parent_kind: str) -> tuple[str, dict[str, Any]]:
    """A recipe for an earlier kind tunes that kind's successor, without the sizes that it spells out."""
    if parent_kind != _SUCCESSORS.get(kind):
        return kind, config
    return parent_kind, {name: value for name, value in config.items() if name not in ("width", "blocks")}
