"""The code that traces rays. A back end is a module with the four functions of `Backend`.

Its submodule `cone` has the same four for a cone beam with no roll.
"""

import math
import warnings
from functools import cache
from importlib import import_module
from typing import Literal, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.physics.backends import selfcheck
from n2i.physics.geometry import Geometry

BackendName = Literal["auto", "numba", "triton", "astra", "torch"]
MODULES = {"numba": "numba", "triton": "triton", "astra": "astra", "torch": "plain_torch"}
GPU_KERNELS: tuple[BackendName, ...] = ("triton", "astra")  # in the order in which "auto" tries them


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

    def workspace(self, geometry: Geometry, batch: int) -> float:
        """The most float32 values that one of these holds at once, beside its input and its result."""


class BackendError(InputError, RuntimeError):
    """A back end does not work on a device."""


class OnCpu(NamedTuple):
    """A back end of the CPU's, for tensors that are elsewhere."""

    backend: Backend

    def project(self, x: Tensor, geometry: Geometry) -> Tensor:
        return self.backend.project(x.cpu(), geometry).to(x.device)

    def transpose(self, y: Tensor, geometry: Geometry) -> Tensor:
        return self.backend.transpose(y.cpu(), geometry).to(y.device)

    def backproject(self, y: Tensor, geometry: Geometry, power: int) -> Tensor:
        return self.backend.backproject(y.cpu(), geometry, power).to(y.device)

    def backproject_transpose(self, x: Tensor, geometry: Geometry, power: int) -> Tensor:
        return self.backend.backproject_transpose(x.cpu(), geometry, power).to(x.device)

    def workspace(self, geometry: Geometry, batch: int) -> float:
        copies = batch * (math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape))
        return copies + self.backend.workspace(geometry, batch)


def select(name: BackendName, device: torch.device, cone: bool = False) -> Backend:
    """The back end of that name, or for "auto" the first that works. A GPU's has passed its self-check."""
    if name == "auto":
        return _load(automatic(device, cone), device, cone)
    if not supports(name, device, cone):
        work = "project a cone beam" if cone else "run"
        raise BackendError(f"The back end '{name}' cannot {work} on {device} here. Use the back end 'auto'.")
    if _needs_check(name, device) and outcome(name, device, cone).fault:
        raise BackendError(f"{_failure(name, device, cone)} Use the back end 'auto', which takes another.")
    return _load(name, device, cone)


@cache  # so that it warns once
def automatic(
    device: torch.device, cone: bool, choices: tuple[BackendName, ...] = GPU_KERNELS
) -> BackendName:
    """The first of a GPU's own kernels that pass their self-check. Without any, the CPU does the work."""
    if device.type == "meta":  # it has no values to copy
        return "torch"
    for name in choices:
        if device.type != "cpu" and supports(name, device, cone):
            if not outcome(name, device, cone).fault:
                return name
            advice = "The next one takes its place, and may be slower. `n2i doctor` tries them all."
            warnings.warn(f"{_failure(name, device, cone)} {advice}", stacklevel=2)
    return "numba"


@cache
def outcome(name: str, device: torch.device, cone: bool) -> selfcheck.Outcome:
    """Of the back end's self-check, which runs once in a process for each device."""
    return selfcheck.check(_load(name, device, cone), device, cone, tolerance(name))


def tolerance(name: str) -> float:
    return selfcheck.OTHER_MODEL if name == "astra" else selfcheck.SAME_MODEL


def supports(name: str, device: torch.device, cone: bool = False) -> bool:
    """Whether the back end is installed, and meant for this device and beam."""
    if name in GPU_KERNELS:
        return not (cone and name == "astra") and import_module(f"{__name__}.{name}").supports(device)
    return name == "torch" or device.type != "meta"


def _needs_check(name: str, device: torch.device) -> bool:
    return name == "triton" or (name != "numba" and device.type not in ("cpu", "meta"))


def _failure(name: str, device: torch.device, cone: bool) -> str:
    return f"The back end '{name}' failed its self-check on {device}: {outcome(name, device, cone).fault}."


def _load(name: str, device: torch.device, cone: bool) -> Backend:
    backend = cast(Backend, import_module(f"{__name__}.{MODULES[name]}{'.cone' if cone else ''}"))
    return OnCpu(backend) if name == "numba" and device.type != "cpu" else backend
