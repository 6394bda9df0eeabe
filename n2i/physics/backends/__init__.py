"""The code that traces rays. A back end is a module with the four functions of `Backend`.

Its submodule `cone` has the same four for a cone beam with no roll.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Literal, Protocol, cast

import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.physics.geometry import Geometry

BackendName = Literal["auto", "numba", "astra", "torch"]
MODULES = {"numba": "numba", "astra": "astra", "torch": "plain_torch"}


class Backend(Protocol):
    """Two linear maps and their transposes, on contiguous [batch, ...] tensors, without autograd."""

    def project(self, x: Tensor, geometry: Geometry) -> Tensor:
        """Line integrals."""

    def transpose(self, y: Tensor, geometry: Geometry) -> Tensor:
        """The transpose of `project`."""

    def backproject(self, y: Tensor, geometry: Geometry, power: int) -> Tensor:
        """Σ over views of y at the pixel's column, over (the pixel's depth / the axis's depth) ** power."""

    def backproject_transpose(self, x: Tensor, geometry: Geometry, power: int) -> Tensor:
        """The transpose of `backproject`."""


def select(name: BackendName, device: torch.device, cone: bool = False) -> Backend:
    """The back end of that name. "auto" is the fastest one that keeps tensors on their device."""
    if name == "auto":
        name = next(choice for choice in ("numba", "astra", "torch") if _supports(choice, device, cone))
    elif not _supports(name, device, cone):
        work = "project a cone beam" if cone else "run"
        raise InputError(f"The back end '{name}' cannot {work} on {device} here. Use the back end 'auto'.")
    return cast(Backend, import_module(f"{__name__}.{MODULES[name]}{'.cone' if cone else ''}"))


def _supports(name: str, device: torch.device, cone: bool) -> bool:
    if name == "astra":
        installed = not cone and find_spec("astra") is not None
        return installed and import_module(f"{__name__}.astra").supports(device)
    return name == "torch" or device.type == "cpu"
