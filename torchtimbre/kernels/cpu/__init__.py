"""Numba kernels for float32 on a CPU. Each has the name and the arguments of its PyTorch reference.

They are compiled for the machine that they run on, the first time that they are used, and cached on disk.
"""
