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


class Transfers(TorchDispatchMode):
    """The `meta` device stands for a GPU. `waits` counts the copies that would wait for it; their values are made up.

    Any other wait raises an error there.
    """

    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = function.overloadpacket.__name__
        if name in ("to", "_to_copy"):
            arguments = dict(zip((argument.name for argument in function._schema.arguments), args)) | kwargs
            moves = arguments.get("device") not in (None, args[0].device)
            self.waits += moves and (args[0].is_meta or not arguments.get("non_blocking"))
            if moves and args[0].is_meta:
                return torch.rand(args[0].shape).to(args[0].dtype)
        if name == "index" and args[0].is_meta:
            self.waits += any(index is not None and index.is_cpu for index in args[1])
        if name == "lift_fresh" or (name == "copy_" and args[0].device != args[1].device):
            self.waits += args[0].is_meta
        return function(*args, **kwargs)
