"""Two forms of the Chambolle–Pock algorithm (2011) for min ½‖Af − g‖² + α Σ|∇f| over f ≥ 0.

A solver holds a batch's iterates, so the solve for the next α starts where the last one ended. Each item of a
batch is a slice, or else a volume, in which ∇ takes differences along the axis too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.linalg import vector_norm
from torch.nn.functional import avg_pool2d

from n2i.passes.regions import divided
from n2i.physics.backends import BackendName
from n2i.physics.differences import Differences, shorten
from n2i.physics.geometry import Geometry, VolumeGeometry
from n2i.physics.transform import RayTransform
from n2i.ticks import ticking

NORM_ITERATIONS = 6  # of Lanczos's method, which are worth ten of the power method
NORM_MARGIN = 1.1  # they approach a norm from below
NARROW = 1 / 3  # of the source's distance: a cone within it has a fan's norm, to 5%
NORM_ROWS = 16  # a cone of so many thick rows has the norm of the whole
NORM_SLICES = 128  # and a slab of so many slices has that of a longer one

# These change the speed, not the minimiser. They took the fewest projections on a validation walnut, with
# 32 to 512 views and α over a 300-fold range.
STEP = 0.04
STEP_RANGE = (0.2, 50.0)  # in units of 1 / the data term's least curvature
KNEE = 0.1  # cycles per pixel, for as many views as pixels across
HIGHEST_KNEE = 0.25
RELAXATION = 1.5
POOL, LEAST_LEVEL = 4, 1e-12

State = dict[str, Tensor]
"""Tensors whose first axis is the batch. "image" is the estimate."""


class Solver(ABC):
    """Works with lengths in pixels, so that no choice of unit can overflow float32.

    Args:
        y: [..., view, detector], or with `slice_spacing` [..., detector row, view, column].
        A: Its ray transform.
        slice_spacing: Of the slices of a volume. A volume's geometry has its own.
    """

    def __init__(self, y: Tensor, A: RayTransform, slice_spacing: float | None = None) -> None:
        self.pixel_size = A.geometry.pixel_size
        if len(A.geometry.image_shape) == 3:
            slice_spacing = A.geometry.grid.voxel_size[0]
        self.differences = Differences(
            self.pixel_size / slice_spacing if slice_spacing and y.ndim > 2 else None
        )
        self.batch_shape = y.shape[: -self.differences.axes]
        y = y.reshape(-1, *y.shape[-self.differences.axes :])
        self.A = A.replace(geometry=A.geometry.scaled(1 / self.pixel_size), weighting="exact")
        self.ramp = unit_ramp(self.A.geometry, A.backend, y.device).to(y.dtype)
        fbp = self.A.fbp(y, tall=True)
        self.state = {"level": _rms(coarse(fbp)).clamp(min=LEAST_LEVEL), **self.start(y, fbp)}
        self.iterations = 0

    @abstractmethod
    def start(self, y: Tensor, fbp: Tensor) -> State:
        """The first iterates."""

    @abstractmethod
    def advance(self, state: State, alpha: float) -> Tensor:
        """Iterate once, in place. Returns the change in the image, scaled to a step of `long_step`."""

    def long_step(self, state: State, alpha: float) -> Tensor:
        return primal_step(self.A.geometry, self.ramp, alpha, state["level"])

    def solve(
        self, alpha: float, tolerance: float, max_iterations: int, watched: Tensor | float = 1.0
    ) -> tuple[Tensor, bool]:
        """The images, and whether all converged within the mask `watched`.

        Each item stops by itself, so its batch has no effect.
        """
        index = torch.arange(len(self.state["image"]), device=self.ramp.device)
        active = self.state  # until an item stops, so that no second copy of a volume's iterates is held
        for iteration in ticking(range(max_iterations)):
            if not len(index):
                break
            self.iterations += 1
            change = _rms(self.advance(active, alpha / self.pixel_size) * watched)
            size = _rms(active["image"] * watched).maximum(tolerance * active["level"])  # it may be zero
            going = (change > tolerance * size).flatten()
            if iteration and not going.all():  # the first change does not yet show the dual's response
                self._store(index, active)
                index, active = index[going], {name: value[going] for name, value in active.items()}
        self._store(index, active)
        images = self.state["image"] / self.pixel_size
        return images.reshape(*self.batch_shape, *images.shape[1:]), not len(index)

    def _store(self, index: Tensor, active: State) -> None:
        for name, value in active.items() if active is not self.state else ():
            self.state[name] = self.state[name].index_put((index,), value)


class Preconditioned(Solver):
    """Starts from FBP and takes a ramp filter as its dual step, so that all frequencies converge alike.

    The primal step is TV denoising. That needs no projection, so it gets several warm-started iterations.
    """

    def start(self, y: Tensor, fbp: Tensor) -> State:
        edges = self.differences.zeros(fbp)
        return {"data": y, "image": fbp, "primal": fbp.clone(), "dual": torch.zeros_like(y), "edges": edges}

    def advance(self, state: State, alpha: float) -> Tensor:
        A, f, q = self.A, state["primal"], state["dual"]
        tau = self.long_step(state, alpha)
        state["image"], state["edges"] = self.differences.denoised(
            f - tau * A.T(q), tau * alpha, state["edges"]
        )
        change = state["image"] - f
        state["dual"] = dual_update(q, A(state["image"] + change).sub_(state["data"]), self.ramp, tau)
        f.add_(change, alpha=RELAXATION)
        return change


class Plain(Solver):
    """As in Sidky, Jørgensen and Pan (2012): from zero, with θ = 1 and σ = τ = 1 / ‖(A, ∇/h)‖.

    h makes the two blocks' norms equal. It changes the path, not the minimiser.
    """

    def start(self, y: Tensor, fbp: Tensor) -> State:
        A, f = self.A, torch.zeros_like(fbp)
        data_norm = _largest_eigenvalue(lambda f: A.T(A(f)), y.new_ones(1, *f.shape[1:]))
        self.balance = data_norm / self.differences.norm_squared  # 1 / h²
        stacked = _largest_eigenvalue(self._normal, _noise(f.shape[1:], y.device) + 1)
        self.step = 1 / math.sqrt(NORM_MARGIN * max(stacked, data_norm))
        edges = self.differences.zeros(f)
        return {"data": y, "image": f, "leading": f.clone(), "dual": torch.zeros_like(y), "edges": edges}

    def advance(self, state: State, alpha: float) -> Tensor:
        f, q, p, step = state["image"], state["dual"], state["edges"], self.step
        q.add_(self.A(state["leading"]) - state["data"], alpha=step).div_(1 + step)
        shorten(self.differences.add_gradient(p, state["leading"], step * self.balance), alpha)
        state["image"] = (f - step * (self.A.T(q) - self.differences.divergence(p))).clamp_(min=0)
        change = state["image"] - f
        state["leading"] = state["image"] + change
        return change * (self.long_step(state, alpha) / step).clamp(min=1)

    def _normal(self, f: Tensor) -> Tensor:
        gradient = self.differences.add_gradient(self.differences.zeros(f), f, self.balance)
        return self.A.T(self.A(f)) - self.differences.divergence(gradient)


def primal_step(geometry: Geometry, ramp: Tensor, alpha: float, level: Tensor | float) -> Tensor:
    """τ. It is longer where the penalty must fill in what few views leave open."""
    unit = ramp.max()
    return unit * (STEP / _knee(geometry) * (unit * alpha / level).rsqrt()).clamp(*STEP_RANGE)


def dual_update(q: Tensor, residual: Tensor, ramp: Tensor, tau: Tensor) -> Tensor:
    """The next q, by the step Σ = ramp / τ."""
    return _filtered(residual - q, ramp / (tau + ramp)).mul_(RELAXATION).add_(q)


def coarse(fbp: Tensor) -> Tensor:
    """The object without most of its noise: its rms is the `level` that steps and tolerances go by."""
    pooled = avg_pool2d(fbp.reshape(-1, 1, *fbp.shape[-2:]), POOL, ceil_mode=True)
    return pooled.reshape(*fbp.shape[:-2], *pooled.shape[-2:])


def _knee(geometry: Geometry) -> float:
    """The frequency above which neighbouring views no longer overlap in the image's spectrum."""
    return min(HIGHEST_KNEE, KNEE * geometry.views / geometry.image_size)


@lru_cache(maxsize=16)
def unit_ramp(geometry: Geometry, backend: BackendName, device: torch.device) -> Tensor:
    """A filter S with AᵀSA ≤ I, and about equal to it: a ramp that levels off at the knee."""
    volume = geometry.stacked(1)
    if geometry.separable:
        geometry = geometry.plane
    elif _is_narrow(volume):
        geometry, backend = geometry.plane, "auto"
    elif (skip := volume.rows // NORM_ROWS) > 1:
        geometry = volume.subsampled(range(skip // 2, volume.rows, skip))
    ramp = torch.fft.rfftfreq(geometry.detectors, geometry.axis_spacing, device=device)
    ramp = ramp.clamp(min=0.25 / geometry.image_size).clamp(max=_knee(geometry))

    def norm(A: RayTransform) -> float:
        return _largest_eigenvalue(
            lambda f: A.T(_filtered(A(f), ramp)), _noise(A.geometry.image_shape, device)
        )

    return ramp / (NORM_MARGIN * max(norm(RayTransform(part, backend)) for part in _stretches(geometry)))


def _is_narrow(cone: VolumeGeometry) -> bool:
    if not cone.planar_rows or (level := cone.level_row) is None:
        return False
    height = max(level, cone.rows - level) * cone.slice_spacing * cone.divergence
    return math.hypot(1 - cone.depths[0], height) <= NARROW


def _stretches(geometry: Geometry) -> list[Geometry]:
    """A long helix in slabs, each with its own views."""
    volume = geometry.stacked(1)
    if (count := -(-len(volume.slices) // NORM_SLICES)) == 1:
        return [geometry]
    slabs = divided(volume.slices, count)
    return [volume.part(slab, range(volume.rows))[volume.rays(slab).at[1]] for slab in slabs]


def _filtered(y: Tensor, response: Tensor) -> Tensor:
    """Not padded, so that a function of the filter is that function of its response."""
    return irfft(rfft(y).mul_(response), y.shape[-1])


def _noise(shape: Sequence[int], device: torch.device) -> Tensor:
    return torch.randn(1, *shape, generator=torch.Generator().manual_seed(0)).to(device)


def _largest_eigenvalue(operator: Callable[[Tensor], Tensor], f: Tensor) -> float:
    """Of a symmetric operator, by Lanczos's method."""
    before, length = torch.zeros_like(f), float(vector_norm(f))
    diagonal, beside = list[float](), list[float]()
    for _ in ticking(range(NORM_ITERATIONS)):
        direction = f / length
        f = operator(direction).sub(before, alpha=length)
        diagonal.append(float((f * direction).sum()))
        before, length = direction, float(vector_norm(f.sub_(direction, alpha=diagonal[-1])))
        beside.append(length)
        if not length > 1e-4 * max(diagonal):  # a tiny image has no more directions
            break
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[:-1], -1))[-1])


def _rms(images: Tensor) -> Tensor:
    return images.square().mean(tuple(range(1, images.ndim)), keepdim=True).sqrt()
