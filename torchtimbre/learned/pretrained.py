"""What the layers that hold a trained model share."""

from collections.abc import Callable
from typing import Self

from torch import nn

from torchtimbre.layers.base import Layer


class PretrainedLayer(Layer):
    """A layer whose weights are not those of the network around it."""

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """Leaves the layer alone, since `network.apply(init)` would wipe what the model has learned."""
        return self
