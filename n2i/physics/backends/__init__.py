"""The code that traces rays. To add a back end, write a module here and add its name to `BackendName`.

The module has `supports(device)`, and `BEAMS`, which maps each beam that it projects to the name of a module
with the functions of `Kernels`. Those see no roll and no stack. It may set its self-check's `TOLERANCE`.
"""

import math
import warnings
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, Protocol, cast, get_args

import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.physics import BackendName as BackendName
from n2i.physics.backends import selfcheck
from n2i.physics.geometry import Geometry
from n2i.physics.linear import Linear

NAMES: tuple[BackendName, ...] = get_args(BackendName)[1:]
GPU_BACKENDS: tuple[BackendName, ...] = ("triton", "astra")  # in the order in which "auto" tries them
APPROXIMATE: tuple[BackendName, ...] = ("fourier", "hierarchical")  # each has `pays(geometry)`


class Kernels(Protocol):
    """Two linear maps and their transposes, on contiguous [batch, ...] tensors, without autograd.

    They may bring an FBP of their own, as `fbp`: an `n2i.physics.fbp.FBPMethod`.
    Their `backproject_box`, if they have one, also takes some rows and columns, and is right only in those.
    """

    def project(self, x: Tensor, geometry: Geometry) -> Tensor:
        """Line integrals."""

    def transpose(self, y: Tensor, geometry: Geometry) -> Tensor:
        """The transpose of `project`."""

    def backproject(self, y: Tensor, geometry: Geometry, power: int) -> Tensor:
        """Σ over views of y at the pixel's column, over (the pixel's depth / the axis's depth) ** power."""

    def backproject_transpose(self, x: Tensor, geometry: Geometry, power: int) -> Tensor:
        """The transpose of `backproject`."""

    def workspace(self, operator: str, geometry: Geometry, views: int, batch: int) -> float:
        """The most float32 values that the named function holds beside its result, for any so many views."""


class BackendError(InputError, RuntimeError):
    """A back end does not work on a device."""


class OnCpu(NamedTuple):
    """A back end of the CPU's, for tensors that are elsewhere."""

    backend: Kernels

    def project(self, x: Tensor, geometry: Geometry) -> Tensor:
        return self.backend.project(x.cpu(), geometry).to(x.device)

    def transpose(self, y: Tensor, geometry: Geometry) -> Tensor:
        return self.backend.transpose(y.cpu(), geometry).to(y.device)

    def backproject(self, y: Tensor, geometry: Geometry, power: int) -> Tensor:
        return self.backend.backproject(y.cpu(), geometry, power).to(y.device)

    def backproject_transpose(self, x: Tensor, geometry: Geometry, power: int) -> Tensor:
        return self.backend.backproject_transpose(x.cpu(), geometry, power).to(x.device)

    def workspace(self, operator: str, geometry: Geometry, views: int, batch: int) -> float:
        copies = batch * (math.prod(geometry.image_shape) + views * geometry.view_size)
        return copies + self.backend.workspace(operator, geometry, views, batch)


def projector(kernels: Kernels, geometry: Geometry) -> Linear:
    forth, back = (partial(f, geometry=geometry) for f in (kernels.project, kernels.transpose))
    return Linear(forth, back, len(geometry.image_shape))


def backprojector(
    kernels: Kernels, geometry: Geometry, power: int, box: tuple[range, ...] | None = None
) -> Linear:
    """FBP's. With a `box`, it need be right only in those rows and columns."""
    forth, back = kernels.backproject, kernels.backproject_transpose
    if box and hasattr(kernels, "backproject_box"):
        forth = partial(kernels.backproject_box, box=box)
    apply, transpose = (partial(f, geometry=geometry, power=power) for f in (forth, back))
    return Linear(apply, transpose, len(geometry.image_shape))


def select(name: BackendName, device: torch.device, beam: str) -> Kernels:
    """Of the back end of that name, or for "auto" the first that works. A GPU's has passed its self-check."""
    if name == "auto":
        return _load(automatic(device, beam), device, beam)
    if not supports(name, device, beam):
        work = "run" if beam in _module(name).BEAMS else f"project a {beam} beam"
        raise BackendError(f"The back end '{name}' cannot {work} on {device} here. Use the back end 'auto'.")
    if _needs_check(name, device) and outcome(name, device, beam).fault:
        raise BackendError(f"{_failure(name, device, beam)} Use the back end 'auto', which takes another.")
    return _load(name, device, beam)


@cache  # so that it warns once
def automatic(
    device: torch.device, beam: str, choices: tuple[BackendName, ...] = GPU_BACKENDS
) -> BackendName:
    """The first of a GPU's own back ends that passes its self-check. Without any, the CPU does the work."""
    for name in choices:
        if device.type not in ("cpu", "meta") and supports(name, device, beam):
            if not outcome(name, device, beam).fault:
                return name
            advice = "The next one takes its place, and may be slower. `n2i doctor` tries them all."
            warnings.warn(f"{_failure(name, device, beam)} {advice}", stacklevel=2)
    return "numba" if supports("numba", device, beam) else "torch"


def fastest(geometry: Geometry, device: torch.device, asked: BackendName = "auto") -> BackendName:
    """For a large scan on a CPU, one whose cost is of a lower order. One that is `asked` for must work."""
    if asked != "auto":
        select(asked, device, geometry.beam)
        return asked
    able = (name for name in APPROXIMATE if supports(name, device, geometry.beam))
    return next((name for name in able if _module(name).pays(geometry)), "auto")


@cache
def outcome(name: str, device: torch.device, beam: str) -> selfcheck.Outcome:
    """Of the back end's self-check, which runs once in a process for each device and beam."""
    return selfcheck.check(_load(name, device, beam), device, beam, tolerance(name))


def tolerance(name: str) -> float:
    return getattr(_module(name), "TOLERANCE", selfcheck.TOLERANCE)


def supports(name: str, device: torch.device, beam: str) -> bool:
    """Whether the back end is installed, and meant for this device and beam."""
    return beam in _module(name).BEAMS and _module(name).supports(device)


def _needs_check(name: str, device: torch.device) -> bool:
    return name == "triton" or (name != "numba" and device.type not in ("cpu", "meta"))


def _failure(name: str, device: torch.device, beam: str) -> str:
    return f"The back end '{name}' failed its self-check on {device}: {outcome(name, device, beam).fault}."


@cache
def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{'plain_torch' if name == 'torch' else name}")


def _load(name: str, device: torch.device, beam: str) -> Kernels:
    kernels = cast(Kernels, import_module(_module(name).BEAMS[beam]))
    return OnCpu(kernels) if name == "numba" and device.type != "cpu" else kernels
