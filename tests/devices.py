"""Counting what a GPU would be asked to do, without one."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "is_nonzero")


class Operations(TorchDispatchMode):
    """`count` has every operation, and `waits` those whose result the host needs before it can go on."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put_", "index_put") else ()
        is_masked = any(getattr(index, "dtype", None) == torch.bool for index in indices)
        self.count += 1
        self.waits += is_masked or any(word in name for word in _WAITING)
        return function(*args, **(kwargs or {}))
