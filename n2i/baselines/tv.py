"""Total-variation reconstruction."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from n2i.baselines.chambolle_pock import Plain, Preconditioned, Solver
from n2i.errors import InputError, did_you_mean
from n2i.physics.transform import RayTransform, checked

SOLVERS: dict[str, type[Solver]] = {"preconditioned": Preconditioned, "paper": Plain}
MAX_SETTINGS = 1000


class TV(nn.Module):
    """argmin ½‖Af − g‖² + α Σ|∇f| over f ≥ 0, by Chambolle–Pock. It passes no gradient.

    The sums are plain and ∇ is the difference between neighbouring pixels, so α is a length: it goes with
    the geometry's unit, and with the sinogram's scale.

    Args:
        alpha: The penalty's weight. `choose_alpha` finds one without a reference image.
        tolerance: A slice or volume is done once an iteration changes it by less than this share of its norm.
            The paper's steps are shorter, so their change is first scaled up by the ratio of the steps.
        max_iterations: Stop here, with a warning, even if the tolerance is not met.
        steps: "preconditioned" starts from FBP and needs tens of iterations. "paper" starts from zero with
            σ = τ = 1 / ‖(A, ∇/h)‖ and needs hundreds. Both have the same minimiser.
        slice_spacing: If given, [..., n, view, detector] are n consecutive slices this far apart, and ∇ takes
            differences along the axis too, scaled to the pixel's width. In a cone it always does.
    """

    def __init__(
        self,
        alpha: float,
        tolerance: float = 3e-4,
        max_iterations: int = 5000,
        steps: Literal["preconditioned", "paper"] = "preconditioned",
        slice_spacing: float | None = None,
    ) -> None:
        super().__init__()
        numbers = {"alpha": alpha, "tolerance": tolerance, "max_iterations": max_iterations}
        for name, value in (
            numbers | ({} if slice_spacing is None else {"slice_spacing": slice_spacing})
        ).items():
            if not 0 < value < math.inf:
                raise InputError(f"TV's {name} is {value}. Give a finite number above zero.")
        if steps not in SOLVERS:
            raise InputError(f"TV has no steps '{steps}'. {did_you_mean(steps, SOLVERS)}")
        self.alpha, self.tolerance, self.max_iterations, self.steps = alpha, tolerance, max_iterations, steps
        self.slice_spacing = slice_spacing

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """[..., view, detector] to [..., row, column], or a cone's data to [..., slice, row, column]."""
        return next(self.path(y, A, [self.alpha]))

    @torch.no_grad()
    def path(self, y: Tensor, A: RayTransform, alphas: Iterable[float]) -> Iterator[Tensor]:
        """The reconstruction for each of `alphas`, each started from the one before."""
        y = checked(y, A.geometry.sinogram_shape, "sinogram")
        if not y.isfinite().all():
            raise InputError("The sinogram holds NaN or infinite values. Replace them before TV.")
        solver = SOLVERS[self.steps](y, A, self.slice_spacing)
        for alpha in alphas:
            images, converged = solver.solve(alpha, self.tolerance, self.max_iterations)
            if not converged:
                warnings.warn(
                    f"TV with alpha {alpha:g} did not reach the tolerance {self.tolerance:g} in "
                    f"{self.max_iterations} iterations. Raise max_iterations or the tolerance.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            yield images


class TVFamily:
    """TV for values of α in equal ratios.

    Args:
        lowest: The first α.
        highest: The last α.
        count: How many there are.
    """

    def __init__(self, lowest: float, highest: float, count: int = 31) -> None:
        if not 0 < lowest <= highest < math.inf:
            raise InputError(f"TV's sweep runs from {lowest} to {highest}. Give 0 < lowest ≤ highest.")
        if not 1 <= count <= MAX_SETTINGS:
            raise InputError(f"TV's sweep has a count of {count}. Give one from 1 to {MAX_SETTINGS}.")
        alphas = np.geomspace(lowest, highest, count)
        self.settings: list[dict[str, Any]] = [{"alpha": float(f"{alpha:.4g}")} for alpha in alphas]

    def member(self, index: int) -> TV:
        return TV(**self.settings[index])

    def images(self, y: Tensor, A: RayTransform) -> Iterator[Tensor]:
        """The reconstruction for each setting, in order."""
        return self.member(0).path(y, A, [setting["alpha"] for setting in self.settings])
