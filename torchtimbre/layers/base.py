"""What the thin layers share."""

from typing import Any

from torch import Tensor, nn

from torchtimbre._checks import check_settings


class Layer(nn.Module):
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

    def _constant(self, name: str, value: Tensor) -> None:
        self.register_buffer(name, value, persistent=False)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())
