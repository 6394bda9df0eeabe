"""Learned Primal-Dual (Adler and Öktem, 2018), as Sällinen et al. (arXiv 2606.26991) adapt it."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from n2i.networks.planes import check_sizes, conv, stack, unstack, zeroed
from n2i.networks.thin import Chain
from n2i.physics.transform import RayTransform


class LearnedPrimalDual(nn.Module):
    """f = FBP(g), h = 0; then for each iteration h += Γ(h, A f, g) and f += Λ(f, FBP(h)); then ReLU(f).

    Args:
        channels: Of the hidden layers of each Γ and Λ.
        layers: The number of those layers.
        iterations: Each has its own Γ and Λ.
        final_relu: End with the ReLU, in training too.
        backprojection: What takes h to the image: FBP, or Aᵀ / ‖A‖² as in the original, supervised LPD.
        recompute: Keep no activations, and run each Γ and Λ again in the backward pass, to save memory.
    """

    def __init__(
        self,
        channels: int = 32,
        layers: int = 4,
        iterations: int = 10,
        final_relu: bool = True,
        backprojection: Literal["fbp", "adjoint"] = "fbp",
        recompute: bool = False,
    ) -> None:
        super().__init__()
        check_sizes(channels=(channels, 256), layers=(layers, 16), iterations=(iterations, 50))
        self.dual = nn.ModuleList(Update(3, channels, layers, recompute) for _ in range(iterations))
        self.primal = nn.ModuleList(Update(2, channels, layers, recompute) for _ in range(iterations))
        self.channels, self.layers, self.iterations = channels, layers, iterations
        self.final_relu, self.backprojection, self.recompute = final_relu, backprojection, recompute

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """y [..., view, detector] to an image [..., row, column]."""
        f, h = A.fbp(y), torch.zeros_like(y)
        for dual, primal in zip(self.dual, self.primal, strict=True):
            h = h + self._dual_step(dual, h, A(f), y)
            f = f + self._primal_step(primal, f, h, A)
        return f.relu() if self.final_relu else f

    def _dual_step(self, dual: nn.Module, h: Tensor, projected: Tensor, y: Tensor) -> Tensor:
        return dual(h, projected, y)

    def _primal_step(self, primal: nn.Module, f: Tensor, h: Tensor, A: RayTransform) -> Tensor:
        return primal(f, A.fbp(h) if self.backprojection == "fbp" else A.T(h) / A.norm() ** 2)


class PerSplitPrimalDual(LearnedPrimalDual):
    """N2I-LPD with a Γ, or a Λ, for each set of views that it sees: the paper's two proposals.

    Args:
        separate: "dual" gives each set's sinogram to its own Γ. "primal" gives each set's FBP to its own Λ,
            and averages their updates.
        sets: The X of the X:Y split. Every X-th view that the network is handed belongs to one set.
    """

    def __init__(
        self,
        separate: Literal["dual", "primal"],
        sets: int = 3,
        channels: int = 16,
        layers: int = 2,
        iterations: int = 5,
    ) -> None:
        super().__init__(channels, layers, iterations)
        check_sizes(sets=(sets, 16))
        inputs = 3 if separate == "dual" else 2
        updates = (
            nn.ModuleList(Update(inputs, channels, layers) for _ in range(sets)) for _ in range(iterations)
        )
        setattr(self, separate, nn.ModuleList(updates))
        self.separate, self.sets = separate, sets

    def _dual_step(self, dual: nn.Module, h: Tensor, projected: Tensor, y: Tensor) -> Tensor:
        if not isinstance(dual, nn.ModuleList):
            return dual(h, projected, y)
        step = torch.empty_like(h)
        for k, update in enumerate(dual):
            step[..., k :: len(dual), :] = update(*(g[..., k :: len(dual), :] for g in (h, projected, y)))
        return step

    def _primal_step(self, primal: nn.Module, f: Tensor, h: Tensor, A: RayTransform) -> Tensor:
        if not isinstance(primal, nn.ModuleList):
            return primal(f, A.fbp(h))
        sets = len(primal)
        return torch.stack(
            [update(f, A[k::sets].fbp(h[..., k::sets, :])) for k, update in enumerate(primal)]
        ).mean(0)


class Update(nn.Module):
    """A Γ or Λ: from `inputs` planes to one, through 3×3 convolutions with PReLUs."""

    def __init__(self, inputs: int, channels: int, layers: int, recompute: bool = False) -> None:
        super().__init__()
        convolutions = [nn.Conv2d(inputs, channels, 3, padding=1)]
        convolutions += [conv(channels, channels) for _ in range(layers - 1)]
        hidden = [layer for convolution in convolutions for layer in (convolution, nn.PReLU(channels))]
        self.layers = Chain(*hidden, zeroed(nn.Conv2d(channels, 1, 3, padding=1)))
        self.recompute = recompute

    def forward(self, *planes: Tensor) -> Tensor:
        x = stack(*planes)
        if self.recompute and torch.is_grad_enabled():
            return unstack(checkpoint(self.layers, x, use_reentrant=False), planes[0])
        return unstack(self.layers(x), planes[0])
