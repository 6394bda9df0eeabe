"""TV of a volume of any size: the preconditioned Chambolle–Pock iteration, as passes of the engine."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from n2i.baselines import chambolle_pock as cp
from n2i.passes.arrays import Apply, Constant, LazyArray
from n2i.passes.engine import Engine
from n2i.passes.regions import shape_of
from n2i.passes.transform import LazyScan
from n2i.passes.weights import fitted_weights
from n2i.physics.differences import DENOISING_ITERATIONS, Differences

HALO = 8  # slices about those asked for that are solved with them
DENOISING: dict[str, Any] = {"halo": DENOISING_ITERATIONS + 1, "copies": 2.5, "tallest": 32}


def total_variation(
    scan: LazyScan,
    engine: Engine,
    alpha: float,
    tolerance: float = 1e-3,
    max_iterations: int = 5000,
    watched: Tensor | None = None,
) -> LazyArray:
    """What `TV` gives for the volume. Each iteration is of all its slices, so the slabs have no effect.

    Each ray's squared error counts by its weight. With a mask [row, column], only the `watched` pixels of the
    slices asked for must converge. The rest, which few rays cross, would take twice as long.
    """
    asked, scan = scan.A.slices, scan.closed(HALO)
    pixel = scan.A.geometry.pixel_size  # lengths are in pixels, so that no unit can overflow float32
    A = replace(scan.A, geometry=scan.A.geometry.scaled(1 / pixel))
    differences, alpha = Differences(1 / A.geometry.slice_spacing), alpha / pixel

    y, weights = engine.store(scan.y), fitted_weights(scan, engine)
    f = engine.store(A.fbp(y, tall=True))
    slices, *plane = f.extent
    level = max(cp.LEAST_LEVEL, _rms(engine, Apply(cp.coarse, f, shape=[-(-len(plane[0]) // cp.POOL)] * 2)))
    ramp = cp.unit_ramp(A.geometry, A.backend, engine.device)
    tau = cp.primal_step(A.geometry, ramp, alpha, level)

    def denoised(target: Tensor, state: Tensor) -> Tensor:
        return differences.denoised_slab(target.clone(), tau * alpha, state[:, 1:])

    def dual(q: Tensor, residual: Tensor) -> Tensor:
        return cp.dual_update(q, residual, ramp, tau)

    def size(x: LazyArray) -> float:
        return _rms(engine, x if watched is None else Apply(watched.to(engine.device).mul, x.cropped(asked)))

    q, changes = A.projections(0), list[float]()
    shape = 4, *shape_of(f.extent[1:])  # the image, and the dual of its gradient
    start = Apply(denoised, f, Constant((slices, *map(range, shape)), 0), shape=shape, **DENOISING)
    state = engine.store(start)
    del start  # or it would keep the first f
    while True:
        changes.append(size(state.channel(0) - f) / max(size(state.channel(0)), tolerance * level))
        # The first change does not yet show the dual's response.
        if len(changes) >= max_iterations or (len(changes) > 1 and not changes[-1] > tolerance):
            break
        engine.advance(_share(changes, tolerance))
        # What is traced is stored first, since the kernels need taller slabs than the steps after them.
        q = engine.store(Apply(dual, q, engine.store(weights * (A(2 * state.channel(0) - f) - y)), copies=4))
        f = engine.store(f + cp.RELAXATION * (state.channel(0) - f))
        target = engine.store(f - float(tau) * A.T(q))
        state = engine.store(Apply(denoised, target, state, shape=shape, **DENOISING))
        del target
    if changes[-1] > tolerance:
        engine.progress.warn(f"TV did not reach the tolerance {tolerance:g} in {max_iterations} iterations.")
    engine.advance(1)
    return state.channel(0) / pixel


def _share(changes: list[float], tolerance: float) -> float:
    """Of the iterations, were the change to fall by equal ratios."""
    first, least = max(2 * tolerance, changes[0]), max(tolerance, min(changes))
    return min(0.99, math.log(first / least, first / tolerance))


def _rms(engine: Engine, array: LazyArray) -> float:
    return math.sqrt(engine.sum(array**2) / math.prod(shape_of(array.extent)))
