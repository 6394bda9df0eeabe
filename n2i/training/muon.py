"""Muon for convolutions (Jordan et al., 2024, kellerjordan.github.io/posts/muon)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from n2i.training.hardware import has_fast_bfloat16

MOMENTUM = 0.95
WEIGHT_DECAY = 0.1
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # the source's quintic, which drives singular values towards 1
NEWTON_SCHULZ_STEPS = 5
THIN = {4: 4, 5: 8}  # by a weight's axes: with no more channels on one side, it is an input or output layer
ADAM_SHARE = 0.2  # of the learning rate, for the parameters that Muon leaves to Adam


class Muon(torch.optim.Adam):
    """Steps along the orthogonalised momentum of each hidden convolution, and Adam's steps for the rest.

    torch's own Muon takes only matrices, and would need a second optimiser beside it.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, betas: tuple[float, float]) -> None:
        hidden, rest = list[Tensor](), list[Tensor]()
        for parameter in parameters:
            (hidden if _is_hidden(parameter) else rest).append(parameter)
        groups: list[dict[str, Any]] = [{"params": hidden}, {"params": rest, "lr": lr * ADAM_SHARE}]
        super().__init__(groups, lr, betas)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        with torch.no_grad():
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                state = self.state[weight]
                if not state:
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
                direction = weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - MOMENTUM), MOMENTUM)
                weight.mul_(1 - group["lr"] * WEIGHT_DECAY)
                weight.sub_(orthogonalised(direction.flatten(1)).reshape(weight.shape), alpha=group["lr"])
                weight.grad = None  # so that Adam passes over it
        super().step()
        return loss


def _is_hidden(weight: Tensor) -> bool:
    return weight.ndim in THIN and min(weight.shape[:2]) > THIN[weight.ndim]


def orthogonalised(matrix: Tensor) -> Tensor:
    """Roughly U Vᵀ of the matrix U S Vᵀ."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = NEWTON_SCHULZ
    x = matrix / matrix.norm().clamp_min(1e-20)
    x = x.bfloat16() if has_fast_bfloat16(x.device.type) else x
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrix.dtype)
