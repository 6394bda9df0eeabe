"""Geometry, the ray transform and its back ends, FBP, noise and splits."""

from typing import Literal

# The modules of `backends/`. The flags name them without importing torch.
BackendName = Literal["auto", "numba", "triton", "astra", "torch", "fourier", "hierarchical"]
