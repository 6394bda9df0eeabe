"""The time, memory and disk that a reconstruction will take, from its plan and a few timed samples."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch

from n2i.evaluation.held_out import MARGIN, judged_count
from n2i.limits import GB, VALUE_BYTES
from n2i.networks.base import PostProcessing
from n2i.passes.arrays import BLOCK_BYTES
from n2i.passes.engine import Engine
from n2i.passes.planning import PROGRAM_BYTES, Budget, PlannedSlab, plan
from n2i.passes.regions import Region, shape_of
from n2i.passes.transform import LazyScan
from n2i.physics.fbp.ends import ends
from n2i.physics.geometry import VolumeGeometry
from n2i.physics.transform import RayTransform
from n2i.scans import Scan
from n2i.scans.working import working_scan
from n2i.training.loading import load
from n2i.training.model import Model
from n2i.volumes.methods.learned import for_measurements
from n2i.volumes.writing import Cutout

# The samples. A cone's has the height that its kernels need, and so only a part of the image and the views.
STACK_SLICES, CONE_SLICES, CONE_VIEWS, SIDE, TINY = 8, 96, 256, 384, 8
SET_UP_SLICES = 48  # setting up the columns of a slab in a cone takes as long as so many slices
NETWORK_SAMPLE = (32, 96, 96)
WRITTEN_BYTES_PER_SECOND = 5e8
# From a profile of the command. The report reruns the network and FBP on a few slices, and searches those
# that it judges for the best Gaussian, which takes as long as so many passes of the network.
PAGE_SECONDS, HALO_WORK, RERUNS, REPORT_FBPS, SEARCH_PASSES = 1.5, 1.25, 1.2, 4, 5


class Estimate(NamedTuple):
    flags: str  # of `n2i reconstruct`
    seconds: float
    memory: float  # bytes at the peak
    disk: float  # bytes of the slices

    def __str__(self) -> str:
        scales = ("h", 3600), ("min", 60), ("s", 1)
        unit, scale = next((each for each in scales if self.seconds >= 1.5 * each[1]), scales[-1])
        taken = f"{self.seconds / scale:.{1 if self.seconds < 10 * scale else 0}f} {unit}"
        disk = f"{self.disk / GB:.1f} GB" if self.disk >= GB else f"{math.ceil(self.disk / 1e6)} MB"
        return f"{self.flags:<18} {taken:>8}   {self.memory / GB:.1f} GB of memory   {disk} of disk"


def estimates(scan: Scan, slices: Sequence[int], budget: Budget, opening: float = 0.0) -> list[Estimate]:
    """Of FBP and of the shipped volume network on the CPU, with their reports.

    `opening` is the seconds that starting and calibrating took. An orbit whose FBP iterates gets none.
    """
    working = working_scan(scan)
    geometry = working.stacked_geometry
    if not geometry.has_local_fbp:
        return []
    lazy = LazyScan.of(working.sinograms, geometry).at(range(slices[0], slices[-1] + 1))
    sides = scan.volume_geometry.image_shape[-2:]  # of the slices. A truncated scan's working grid is wider
    box = Cutout.of(tuple(map(range, sides)), scan.volume_geometry, geometry).computed
    rates, model = _Rates.measured(lazy, working.sinograms, box), for_measurements(load("general"), geometry)
    disk = VALUE_BYTES * len(slices) * math.prod(sides)
    fixed = opening + PAGE_SECONDS + disk / WRITTEN_BYTES_PER_SECOND

    plain = plan(fbp := lazy.fbp(), slices, box, budget)
    refined = plan(model.passes(lazy, Engine(budget)), slices, box, budget)
    left = budget.less(max(slab.held for slab in refined))
    feeding, (judged, near) = _feeding(refined, left), _judged(geometry)
    checked = plan(fbp, _middle(lazy.A.slices, near), fbp.extent[1:], budget)

    passes = model.options.symmetries
    voxels = passes * HALO_WORK * len(slices) * math.prod(shape_of(box))
    voxels += (passes * RERUNS * near + SEARCH_PASSES * judged) * math.prod(geometry.image_shape[1:])
    learned = rates.seconds(feeding) + REPORT_FBPS * rates.seconds(checked) + voxels * _network_rate(model)
    memory = max(_peak(refined), left.taken + _peak(feeding))
    return [
        Estimate("--method fbp", fixed + rates.seconds(plain), PROGRAM_BYTES + _peak(plain), disk),
        Estimate("--weights general", fixed + learned, PROGRAM_BYTES + memory, disk),
    ]


def _feeding(refined: Sequence[PlannedSlab], budget: Budget) -> list[PlannedSlab]:
    """The FBP's slabs, as each of the network's asks for the slices that the last one lacked."""
    slabs, made = [], range(0)
    for slab in refined:
        (fbp,), ((span, *inner),) = slab.array.inputs, slab.steps[0].needs
        slabs += plan(fbp, [at for at in span if at not in made], tuple(inner), budget)
        made = span
    return slabs


def _judged(geometry: VolumeGeometry) -> tuple[int, int]:
    """How many slices the report judges, and how many it makes for that."""
    count = judged_count(math.prod(geometry.image_shape[1:]))
    return min(count, len(geometry.all_slices)), min(count + 2 * MARGIN, len(geometry.all_slices))


def _network_rate(model: Model) -> float:
    """Seconds for each voxel."""
    network, sample = cast(PostProcessing, model.network), torch.ones(NETWORK_SAMPLE)
    return _seconds(lambda: network.refine(sample), repeats=2) / sample.numel()


class _Rates(NamedTuple):
    """Seconds for each ray, and for each view of each voxel."""

    geometry: VolumeGeometry
    reading: float
    filtering: float
    backprojecting: float

    @classmethod
    def measured(cls, scan: LazyScan, sinograms: Any, box: Region) -> "_Rates":
        whole, backend = scan.A.geometry, scan.A.backend
        height = max(1, BLOCK_BYTES // (VALUE_BYTES * whole.views * whole.detectors))
        rows = range(whole.rows)[whole.rows // 2 // height * height :][:height]
        reading = _seconds(lambda: sinograms[rows.start : rows.stop])

        slices = _middle(scan.A.slices, STACK_SLICES if whole.separable else CONE_SLICES)
        rays = whole.rays(slices)
        views = rays.views if whole.separable else _middle(rays.views, CONE_VIEWS)
        slab = whole.part(slices, rays.rows)
        y, side = torch.ones(len(rays.rows), len(views), whole.detectors), min(whole.image_shape[1:])

        def cropped(to: int) -> VolumeGeometry:
            return slab.inner(max(0, side - to) // 2)

        def seconds(geometry: VolumeGeometry) -> float:
            return _seconds(lambda: RayTransform(geometry, backend).fbp_share(y, views, tall=True), repeats=2)

        is_whole = backend == "fourier"  # it makes whole slices, however small the box
        sample = slab if is_whole else cropped(SIDE)
        voxels = _height(whole, slices) * math.prod(shape_of(box) if is_whole else sample.image_shape[1:])
        filtering = seconds(cropped(TINY))
        backprojecting = max(0.0, seconds(sample) - filtering) / voxels / len(views)
        reading /= len(rows) * whole.views * whole.detectors
        return cls(whole, reading, filtering / y.numel(), backprojecting)

    def seconds(self, slabs: Sequence[PlannedSlab]) -> float:
        """Of an FBP. A slab of one step keeps the rows that the last one has read."""
        total, kept = 0.0, range(0)
        for slab in slabs:
            voxels = _height(self.geometry, slab.region[0]) * math.prod(shape_of(slab.region[1:]))
            for (rays,) in (step.needs for step in slab.steps):
                rows, views, columns = shape_of(rays)
                new = len(set(rays[0]).difference(kept if len(slab.steps) == 1 else ()))
                total += (new * self.reading + rows * self.filtering) * views * columns
                total += voxels * views * self.backprojecting
                kept = rays[0]
        return total


def _height(geometry: VolumeGeometry, slices: range) -> int:
    """As many slices as their FBP costs. A cone's ends are backprojected twice more."""
    if geometry.separable:
        return len(slices)
    parts = [end.slices for *_, end in ends(geometry.part(slices, geometry.rays(slices).rows))]
    return sum(len(part) + SET_UP_SLICES for part in (slices, *parts, *parts))


def _peak(slabs: Sequence[PlannedSlab]) -> float:
    return max(slab.peak for slab in slabs)


def _middle(span: range, count: int) -> range:
    return span[max(0, (len(span) - count) // 2) :][:count]


@torch.no_grad()
def _seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """Of the last call. The first may compile kernels, and meets fresh memory."""
    for _ in range(repeats):
        start = time.perf_counter()
        call()
    return time.perf_counter() - start
