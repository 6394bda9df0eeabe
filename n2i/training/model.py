"""A trained reconstructor, as users hold it. It needs no Lightning."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from n2i.errors import InputError
from n2i.networks.base import VolumeNetwork
from n2i.objectives import Objective, Supervised
from n2i.passes.arrays import LazyArray
from n2i.passes.engine import Engine
from n2i.passes.regions import within
from n2i.passes.transform import LazyScan, Reconstructed
from n2i.physics.backends import BackendName
from n2i.physics.coverage import is_even, is_offset
from n2i.physics.fbp import Weighting
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting
from n2i.physics.support import band_limit, scanned_circle
from n2i.physics.symmetry import SYMMETRIES
from n2i.physics.transform import RayTransform, as_tensor, checked
from n2i.physics.units import normalise

Sinogram = TypeVar("Sinogram", Tensor, NDArray[Any])
SLICE_BYTES = 700  # for each pixel or ray, at the peak of the shipped slice network


@dataclass(frozen=True)
class Inference:
    """How a network is applied. `Learned` describes each."""

    weighting: Weighting = "exact"
    backend: BackendName = "auto"
    constrained: bool = False
    nonnegative: bool = True
    symmetries: Literal[1, 2, 4, 8] = 1
    late_relu: bool = False
    pad_detector: bool = False


class Model(nn.Module):
    """A network with the inference of the objective that trained it."""

    def __init__(
        self, network: nn.Module, objective: Objective | Supervised, splitting: Splitting, options: Inference
    ) -> None:
        super().__init__()
        # `torch.compile`'s wrapper is kept aside, or it would hide the class and rename the weights.
        self._compiled = [network] if hasattr(network, "_orig_mod") else []
        network = getattr(network, "_orig_mod", network)
        _check_parts(network, objective)
        self.network, self.objective, self.splitting, self.options = network, objective, splitting, options

    @torch.no_grad()
    def reconstruct(self, y: Sinogram, geometry: Geometry) -> Sinogram:
        """The images [..., row, column] of sinograms [..., view, detector], in the geometry's unit.

        A volume network takes [n, view, detector] as n consecutive slices, and also a cone's data. Other
        networks take each sinogram by itself. NumPy in, NumPy out; tensor in, tensor out, on the tensor's
        device. A scan in other units, or twice as dense, gives the same image in those units.
        """
        with evaluating(self):
            if isinstance(y, Tensor):
                return self._reconstruct(y, geometry)
            return self._reconstruct(as_tensor(y), geometry).numpy()

    def _reconstruct(self, y: Tensor, geometry: Geometry) -> Tensor:
        A = self.transform(geometry)
        y = checked(y, geometry.sinogram_shape, "sinogram")
        if y.numel() and not all(end.isfinite() for end in y.aminmax()):
            raise InputError(
                "The sinogram holds NaN or infinite values. Replace them, as n2i.read_scan does."
            )
        if y.device.type != "cpu":
            self.to(y.device)
        device = next(self.parameters()).device
        if isinstance(self.network, VolumeNetwork):
            return self._volume(self.network, y.to(device, torch.float32), A).to(y)
        self._check_separable(geometry)
        A, geometry = self.transform(geometry.plane), geometry.plane
        order = np.argsort(geometry.angles, kind="stable")
        images = y.new_empty(*y.shape[:-2], *geometry.image_shape)
        for index in np.ndindex(*y.shape[:-2]):
            with torch.autocast(device.type, enabled=False):
                images[index] = self._infer(y[index][None, order].to(device, torch.float32), A[order])[0]
        return images

    def passes(self, scan: LazyScan, engine: Engine) -> LazyArray:
        """`reconstruct` as a method of the engine, in bounded memory."""
        network, options, geometry = self.to(engine.device).eval().network, self.options, scan.A.geometry
        if not isinstance(network, VolumeNetwork):
            self._check_separable(geometry)
            return Reconstructed(lambda y, A: self.reconstruct(y, A.geometry.plane), scan, SLICE_BYTES)
        if self._has_own_inference:
            return Reconstructed(partial(self._volume, network), scan, network.bytes_per_voxel, network.halo)
        inside = scanned_circle(geometry)
        volume = network.passes(scan, engine, options.symmetries)
        return volume.then(
            lambda f, region: self._constrain(f, inside[within(region[1:], volume.extent[1:])])
        )

    @property
    def sees_volumes(self) -> bool:
        return isinstance(self.network, VolumeNetwork)

    @property
    def has_late_relu(self) -> bool:
        """Whether that option changes anything."""
        return (
            self.options.late_relu and self._has_own_inference and getattr(self.network, "final_relu", False)
        )

    @property
    def _has_own_inference(self) -> bool:
        return isinstance(self.objective, Objective) and type(self.objective).infer is not Objective.infer

    def transform(self, geometry: Geometry) -> RayTransform:
        """ODL's weighting counts all views alike, which would be wrong for a short scan, say."""
        weighting = self.options.weighting
        weighting = weighting if weighting == "exact" or is_even(geometry) else "exact"
        return RayTransform(geometry, self.options.backend, weighting)

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """The reconstructor that an objective trains. It takes a normalised scan, or blocks of volumes."""
        if self.sees_volumes and y.ndim == 4:  # one at a time, as at inference
            return torch.stack([self(one, self.transform(A.geometry.stacked(len(one)))) for one in y])
        f = [*self._compiled, self.network][0](y, A)
        self._check_output(f, (*y.shape[: -len(A.geometry.sinogram_shape)], *A.geometry.image_shape))
        if not self.options.constrained:
            return f
        return (f if self.sees_volumes else band_limit(f)) * scanned_circle(A.geometry).to(f)

    def _check_output(self, f: Any, shape: tuple[int, ...]) -> None:
        """Another shape could broadcast against the target, and give a wrong loss without a word."""
        if not isinstance(f, Tensor) or f.shape != shape:
            found = f"shape {tuple(f.shape)}" if isinstance(f, Tensor) else f"a {type(f).__name__}"
            raise InputError(
                f"The network {type(self.network).__name__} returned {found}, and not a tensor of shape "
                f"{shape}. Return [batch, row, column], with no axis for channels: `image[:, 0]` drops one."
            )

    def _check_separable(self, geometry: Geometry) -> None:
        if not geometry.separable:
            raise InputError(
                f"{type(self.network).__name__} sees one slice at a time, and a cone's rays cross many. Use "
                "n2i.load('general'), or give a row near the source's plane and `geometry.fan`. A network of "
                "your own sees volumes if it is a subclass of n2i.networks.VolumeNetwork."
            )

    def _volume(self, network: VolumeNetwork, y: Tensor, A: RayTransform) -> Tensor:
        if y.ndim == 2:
            return self._volume(network, y[None], A)[0]
        A = A.replace(geometry=A.geometry.stacked(y.shape[-3]))

        def infer(y: Tensor, A: RayTransform) -> Tensor:
            return network.infer(y, A, self.options.symmetries)

        with torch.autocast(y.device.type, enabled=False):
            if self._has_own_inference:
                f = cast(Objective, self.objective).infer(
                    infer, y, A, self.splitting.splits(A.geometry.views)
                )
            else:
                f = infer(y, A)
            self._check_output(f, (*y.shape[:-3], *A.geometry.image_shape))
            return self._constrain(f, scanned_circle(A.geometry))

    def _constrain(self, f: Tensor, inside: Tensor) -> Tensor:
        """In place."""
        if self.options.constrained:
            f *= inside.to(f)
        return f.relu_() if self.options.nonnegative else f

    def _infer(self, y: Tensor, A: RayTransform) -> Tensor:
        if self.options.pad_detector:
            y, A = _padded(y, A)
        y, A, scale = normalise(y, A)
        moves = SYMMETRIES[:: len(SYMMETRIES) // self.options.symmetries]
        f = torch.stack([move.restore(self._once(*move.scan(y, A))) for move in moves]).mean(0)
        return scale * (f.relu() if self.options.nonnegative else f)

    def _once(self, y: Tensor, A: RayTransform) -> Tensor:
        if isinstance(self.objective, Supervised):
            return self(y, A)
        splits = self.splitting.splits(A.geometry.views)
        if not self.has_late_relu:
            return self.objective.infer(self, y, A, splits)
        signed: Any = copy.copy(self.network)  # it shares the weights
        signed.final_relu = False
        model = Model(signed, self.objective, self.splitting, self.options)
        return self.objective.infer(model, y, A, splits).relu()


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Without dropout, and with batch norm's running statistics. Each layer then gets its own mode back."""
    training = [layer for layer in module.modules() if layer.training]
    module.eval()
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


def _padded(y: Tensor, A: RayTransform) -> tuple[Tensor, RayTransform]:
    """With views that fade to air, over so many columns that the detector's ends miss the image."""
    geometry, corner = A.geometry, math.sqrt(2) * A.geometry.half_width
    if geometry.scanned_radius >= corner or is_offset(geometry):
        return y, A
    reach = corner / math.sqrt(max(1 - (corner * geometry.divergence) ** 2, 0.25)) / geometry.axis_spacing
    count = max(
        1, math.ceil(reach - min(geometry.axis_column, geometry.detectors - 1 - geometry.axis_column))
    )
    fade = torch.linspace(0, math.pi / 2, count + 1).to(y)[1:].cos() ** 2
    y = torch.cat([y[..., :1] * fade.flip(0), y, y[..., -1:] * fade], -1)
    return y, A.replace(geometry=geometry.replace(detectors=y.shape[-1], center=geometry.axis_column + count))


def _check_parts(network: Any, objective: Any) -> None:
    if not isinstance(network, nn.Module):
        raise InputError(
            f"The network is {network!r}. Give an instance of a torch.nn.Module, such as UNet()."
        )
    if not isinstance(objective, Objective | Supervised):
        raise InputError(
            f"The objective is {objective!r}. Give an instance of n2i.objectives.Objective, such as Rescan()."
        )
    truth = ["truth"] if isinstance(objective, Supervised) else []
    for role, part, method, arguments in (
        ("network", network, "forward", ["y", "A"]),
        ("objective", objective, "__call__", ["reconstruct", "batch", *truth]),
    ):
        function, wanted = getattr(part, method), f"`{method}(self, {', '.join(arguments)})`"
        if getattr(function, "__func__", None) is nn.Module.forward:
            raise InputError(f"The {role} {type(part).__name__} has no {method}. Write {wanted}.")
        try:
            signature(function).bind(*arguments)
        except ValueError:  # compiled code may have no signature
            continue
        except TypeError:
            hint = ": y is the sinogram, and `A.fbp(y)` its image" if role == "network" else ""
            found = f"`{method}({', '.join(['self', *signature(function).parameters])})`"
            raise InputError(f"The {role} {type(part).__name__} has {found}. Write {wanted}{hint}.") from None
