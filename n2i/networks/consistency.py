"""Iterations that make a volume explain its views, as passes of the engine.

They are those of Chambolle and Pock (2011) for

    min ½‖Af − g‖²_S + α Σ|∇(f − prior)|  over f ≥ 0

S is the ramp filter, levelled off where neighbouring views no longer overlap. AᵀS is then an FBP, and AᵀSA
nearly a projection onto what was measured, so all frequencies converge alike, in any beam. S also discounts
the broad shading that beam hardening and scatter leave, which plain least squares would turn into streaks.
Rays count by their weights.
"""

import math

import torch
from torch import Tensor
from torch.fft import irfft, rfft, rfftfreq

from n2i.networks.volume import SMOOTHING_PASSES, smoothed
from n2i.passes.arrays import Apply, Constant, LazyArray
from n2i.passes.engine import Engine
from n2i.passes.regions import shape_of
from n2i.passes.transform import LazyScan
from n2i.passes.weights import fitted_weights
from n2i.physics.coverage import widest_share
from n2i.physics.differences import DENOISING_ITERATIONS, Differences
from n2i.physics.support import scanned_circle

RELAXATION = 1.5
KNEE = 0.7  # of the frequency at which the views part at the image's rim, so that ‖AᵀSA‖ is below 1
HIGHEST_KNEE = 0.3  # cycles per column, in the estimate of the noise: interpolation damps what lies above
LEAST_ALPHA, ALPHA_PER_NOISE = 0.001, 0.5  # of the material's value, and of the σ of AᵀS applied to the noise
MEDIAN_TO_SIGMA = 1.4826 / math.sqrt(6)  # of the size of white noise's second differences
STATE = 5  # volumes: the estimate, its relaxed form, and the three of the dual field of its gradient


class Consistency:
    """Starts from the smoothed FBP, with no prior.

    Args:
        scan: With every slice that its rays cross.
        engine: Stores the iterates.
        penalty: α, in multiples of a guess from the noise.
    """

    def __init__(self, scan: LazyScan, engine: Engine, penalty: float) -> None:
        self.A, self.engine, self.y, geometry = scan.A, engine, engine.store(scan.y), scan.A.geometry
        self.weights = fitted_weights(scan, engine)
        self.inside = scanned_circle(geometry).to(engine.device)
        self.differences = Differences(geometry.pixel_size / geometry.slice_spacing)
        self.knee = KNEE * geometry.axis_spacing / (2 * geometry.half_width * widest_share(geometry))

        fbp = self.A.fbp(self.y, tall=True)
        start = Apply(lambda f: smoothed(f[None])[0] * self.inside, fbp, halo=SMOOTHING_PASSES)
        self.estimate: LazyArray = engine.store(start)
        self.relaxed: LazyArray = self.estimate
        self.prior: LazyArray | None = None
        self.dual, self.step = self.A.projections(0), 0.0
        self.state: LazyArray = Constant((start.extent[0], range(STATE), *start.extent[1:]), 0)

        # Lengths are in pixels here, so that no unit can overflow float32.
        f = self.estimate * geometry.pixel_size
        size = engine.sum(Apply(torch.abs, f))
        self.material = (engine.sum(f**2) / size if size else 1.0) / geometry.pixel_size
        noise = engine.sum(Apply(_noise, self.y, shape=[1])) / len(self.y.extent[0]) / geometry.axis_spacing
        noise *= math.pi * min(self.knee, HIGHEST_KNEE) / math.sqrt(geometry.views)
        self.alpha = penalty * (LEAST_ALPHA + ALPHA_PER_NOISE * noise / self.material)

    @property
    def pull(self) -> LazyArray:
        """What the views add to the estimate in each iteration, and the penalty takes away again."""
        return self.step * self.A.fbp(self.dual, tall="rows")

    def iterate(self, step: float) -> None:
        """`step` is the weight of the TV denoising, as a share of the material's value."""
        is_first, self.step = not self.step, step
        inputs = [self.relaxed, self.A.volume(0) if is_first else self.pull, self.state]
        inputs += [] if self.prior is None else [self.prior]
        shape, halo = shape_of(self.state.extent[1:]), DENOISING_ITERATIONS + 1
        self.state = state = self.engine.store(
            Apply(self._primal, *inputs, shape=shape, halo=halo, copies=2.2)
        )
        del inputs  # or they would keep the last state
        self.estimate, self.relaxed = state.channel(0), state.channel(1)
        self._ascend(self.estimate + (self.relaxed - self.estimate) / (RELAXATION - 1), RELAXATION)

    def restart(self, prior: LazyArray) -> None:
        """Go on from a better volume, and from now on penalise only what differs from it."""
        self.prior = self.estimate = self.relaxed = prior
        self._ascend(prior, 1.0)

    def _primal(self, f: Tensor, pull: Tensor, state: Tensor, prior: Tensor | None = None) -> Tensor:
        target, floor = (f + pull, 0.0) if prior is None else (torch.add(f, pull).sub_(prior), -math.inf)
        state = self.differences.denoised_slab(target, self.step * self.material, state[:, 2:], floor, 2)
        x = (state[:, 0] if prior is None else state[:, 0].add_(prior).relu_()).mul_(self.inside)
        torch.lerp(f, x, RELAXATION, out=state[:, 1])
        return state

    def _ascend(self, f: LazyArray, relaxation: float) -> None:
        rate = relaxation / (self.step + self.alpha)

        def dual(q: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
            return q + rate * (weights * _levelled(weights * residual, self.knee) - self.alpha * q)

        self.dual = self.engine.store(Apply(dual, self.dual, self.y - self.A(f), self.weights, copies=8))


def _levelled(y: Tensor, knee: float) -> Tensor:
    """Filtered so that an FBP's ramp stays level above the `knee`, in cycles per column."""
    columns = y.shape[-1]
    response = knee / rfftfreq(2 * columns, device=y.device).clamp(min=knee)
    return irfft(rfft(y, 2 * columns).mul_(response), 2 * columns)[..., :columns]


def _noise(y: Tensor) -> Tensor:
    """[row, 1]: about its σ, from the middle columns. Those at the ends may be air, or made up."""
    margin = y.shape[-1] // 4
    bends = y[..., margin : y.shape[-1] - margin].diff(n=2).flatten(1).abs()
    return MEDIAN_TO_SIGMA * bends.median(1, keepdim=True).values if bends.numel() else y.new_zeros(len(y), 1)
