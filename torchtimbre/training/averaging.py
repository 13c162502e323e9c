"""Averaging weights. A model and one that was tuned from it often err less as a mean than either does alone."""

from collections.abc import Mapping

from torch import Tensor, nn


def average_weights(network: nn.Module, other: Mapping[str, Tensor], share: float) -> None:
    """Move the weights of `network` a `share` of the way to those that `other` has. Counters stay as they are."""
    for name, weight in network.state_dict().items():
        if name in other and weight.is_floating_point():
            weight.lerp_(other[name].to(weight), share)
