"""N2I-LPD in three dimensions: the projector in the loop, for volumes of any size."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.networks.consistency import Consistency
from n2i.networks.planes import check_sizes
from n2i.networks.volume import SMOOTH_GAIN, VolumeUNet, smoothed
from n2i.passes.arrays import LazyArray
from n2i.passes.engine import Engine
from n2i.passes.planning import Budget
from n2i.passes.progress import Ticks
from n2i.passes.transform import LazyScan
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform

# The weight of each iteration's TV step. Long ones clear the streaks, and short ones then find the detail.
FIRST_STEPS, LATER_STEPS = np.geomspace(0.3, 0.03, 16).tolist(), [0.03] * 4
MAX_STAGES = 20
MARGIN = 8  # slices about those asked for that are solved with them
DETAIL_GAIN = 2.0  # brings the detail and the pull to about the smooth part's size
# Of an iteration, in passes of the network: its denoising, and each view. A cone's thin slabs cost more.
TV_WORK, VIEW_WORK, CONE_VIEW_WORK = 0.15, 0.0025, 0.01


class VolumePrimalDual(VolumeUNet):
    """Stages of primal-dual iterations, each ended by a learned step.

        repeat:   f, w = Consistency(g, prior);    prior = f + Λ(f, w)

    The iterations make f explain the views, under a TV penalty on what differs from the prior. w is their
    backprojected dual variable: what the views ask for, and the penalty holds back. Λ is a `VolumeUNet` that
    all stages share. It starts at zero, so the untrained network is a TV reconstruction. No gradient passes
    through the iterations, and so each stage is trained on patches.

    Args:
        stages: The first has 16 iterations, and each later one 4. They share their weights.
        penalty: The weight of TV, in multiples of a guess from the scan's noise.
        channels: Of Λ, as in `VolumeUNet`.
        blocks: The same.
        mirror: The same.
        softening: The same.
    """

    planes, bytes_per_voxel, refines_fbp = 3, 145.0, False

    def __init__(
        self,
        stages: int = 4,
        penalty: float = 1.0,
        channels: int = 32,
        blocks: int = 1,
        mirror: bool = False,
        softening: float = 0.0,
    ) -> None:
        super().__init__(channels, blocks, mirror, softening)
        check_sizes(stages=(stages, MAX_STAGES))
        if not 0 < penalty < math.inf:
            raise InputError(f"The network's penalty is {penalty}. Give a number above zero, such as 1.")
        self.stages, self.penalty = stages, penalty

    def infer(self, y: Tensor, A: RayTransform, symmetries: int = 1) -> Tensor:
        scans = y.reshape(-1, *y.shape[-3:])
        volumes = [self.refine(self.inputs(one, A)[-1], symmetries) for one in scans]
        return torch.stack(volumes).reshape(*y.shape[:-3], *volumes[0].shape)

    def passes(self, scan: LazyScan, engine: Engine, symmetries: int = 1) -> LazyArray:
        *_, solver = self._iterated(scan, engine)
        own = scan.widened(MARGIN).A.slices
        return self.refined(solver.estimate.cropped(own), symmetries, [solver.pull.cropped(own)])

    def work(self, geometry: Geometry) -> float:
        iterations = len(FIRST_STEPS) + (self.stages - 1) * len(LATER_STEPS)
        view = VIEW_WORK if geometry.separable else CONE_VIEW_WORK
        return self.stages + iterations * (TV_WORK + view * geometry.views)

    def _iterated(self, scan: LazyScan, engine: Engine) -> Iterator[Consistency]:
        """The solver, each time that a stage's iterations are done."""
        solver = Consistency(scan.closed(MARGIN), engine, self.penalty)
        schedule = [FIRST_STEPS, *[LATER_STEPS] * (self.stages - 1)]
        done, total = 0, sum(map(len, schedule))
        for stage, steps in enumerate(schedule):
            if stage:
                solver.restart(engine.store(self.refined(solver.estimate, 1, [solver.pull])))
            for step in steps:
                solver.iterate(step)
                engine.advance((done := done + 1) / total)
            yield solver

    @torch.no_grad()
    def inputs(self, y: Tensor, A: RayTransform) -> Sequence[Sequence[Tensor]]:
        """By the same passes, in memory."""
        geometry, inputs = A.geometry.stacked(len(y)), list[Sequence[Tensor]]()

        def method(scan: LazyScan, engine: Engine) -> LazyArray:
            for solver in self._iterated(scan, engine):
                own = (engine.store(x.cropped(geometry.slices)) for x in (solver.estimate, solver.pull))
                inputs.append([x.buffer.read(x.extent).to(y.device) for x in own])
            return scan.A.volume(0)

        scan = LazyScan.of(y.detach().cpu().numpy(), geometry, device=y.device)
        Engine(Budget(math.inf), y.device, Ticks()).volume(method, scan, geometry.slices)
        return inputs

    def _split(self, f: Tensor, *guides: Tensor) -> tuple[Tensor, list[Tensor]]:
        smooth = smoothed(f)
        return f, [SMOOTH_GAIN * smooth, DETAIL_GAIN * (f - smooth), DETAIL_GAIN * guides[0]]
