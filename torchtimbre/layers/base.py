"""What the thin layers share."""

from typing import Any

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_settings


class ExactConstants(nn.Module):
    """A module with constants that follow it to any device, but that no cast of it can round."""

    def __init__(self) -> None:
        super().__init__()
        self._exact: dict[str, Tensor] = {}

    def _constant(self, name: str, value: Tensor) -> None:
        self.register_buffer(name, value.to(torch.get_default_device()), persistent=False)
        if not value.is_meta:
            self._exact[name] = value.detach().cpu()

    def _apply(self, fn: Any, recurse: bool = True) -> "ExactConstants":
        super()._apply(fn, recurse)
        for name, exact in self._exact.items():
            moved = self.get_buffer(name)
            dtype = torch.promote_types(moved.dtype, exact.dtype)
            setattr(self, name, exact.to(moved.device, dtype))
        return self


class Layer(ExactConstants):
    """Checks its settings at once, keeps them as attributes and shows them in its `repr`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._setting_names: tuple[str, ...] = ()
        self._configure(**settings)

    def _configure(self, **settings: Any) -> None:
        check_settings(**settings)
        self._setting_names += tuple(settings)
        for name, value in settings.items():
            setattr(self, name, value)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._setting_names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())
