"""How much each ray counts in an iterative fit."""

from torch import Tensor

from n2i.passes.arrays import Apply, Constant, LazyArray
from n2i.passes.engine import Engine
from n2i.passes.transform import LazyScan


def fitted_weights(scan: LazyScan, engine: Engine) -> LazyArray:
    """The scan's, stored only if some ray lacks its full weight."""
    weights = Apply(_with_margins, scan.weights)
    return engine.store(weights) if engine.sum((weights - 1) ** 2) else Constant(weights.extent, 1)


def _with_margins(weights: Tensor) -> Tensor:
    """Views that are continued past the detector count there. Left free, TV needs five times as long."""
    measured = weights.amax(1, keepdim=True) > 0
    between = (measured.cumsum(-1) > 0) & (measured.flip(-1).cumsum(-1).flip(-1) > 0)
    return weights.where(between | ~measured.any(-1, keepdim=True), 1.0)
