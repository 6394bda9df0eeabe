"""Simulated scans of three-dimensional phantoms, of every kind: what the general weights are trained on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import signature
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch.utils.data import DataLoader

from n2i.data import materials
from n2i.data.batches import Group
from n2i.data.materials import Box, Field
from n2i.data.measured import scans_at
from n2i.data.patches.blocks import PatchData
from n2i.data.patches.measured import MeasuredVolume
from n2i.data.patches.real import RealSource
from n2i.data.simulation import check_physics
from n2i.data.truth import PARTS
from n2i.errors import InputError
from n2i.fingerprints import digest
from n2i.objectives.targets import Block, BlockData
from n2i.physics.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from n2i.physics.splits import Splitting
from n2i.physics.transform import RayTransform

ENDING_SHARE = 0.35  # of the phantoms in a cone, where FDK smears a flat end; a quarter of it otherwise
REAL_SHARE = 0.08  # of the phantoms are cut from each real source
MANY_PHOTONS = 200  # past which counting noise is as good as Gaussian, and far quicker to draw
SCORED = 12  # phantoms that validate, and as many that test


class _Regime(NamedTuple):
    """Ranges to draw from."""

    views: tuple[float, float]  # seen in a half turn, for each column
    noise: tuple[float, float]  # the σ of the FBP of the views seen, where the densest material is about 1
    zoom: float  # the most; few views can only resolve large things
    height: float  # of a phantom, over its width


WELL_SAMPLED = _Regime(views=(0.35, 2.2), noise=(0.03, 0.5), zoom=1, height=1 / 2)
SPARSE = _Regime(views=(0.1, 0.35), noise=(0.015, 0.3), zoom=4, height=1 / 3)
THIN = _Regime(views=(0.2, 2.2), noise=(0.02, 0.6), zoom=2.5, height=1 / 10)
FEW_ROWS = (1, 1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 7)  # drawn from, for a thin patch or a thin scan to score on


class Volumes(PatchData):
    """An endless supply of simulated scans, with parallel, fan and cone beams, and any noise, blur and views.

    Args:
        source: `phantoms`; or a real volume (a multi-page TIFF) or a folder of slices, to cut all samples
            from; or a list of such, to cut some of the training phantoms from. A test is on the parts of the
            real sources that never train. A measured scan gives its patches instead, and only the next three
            arguments apply.
        split: Sets of views seen : sets held out. More held out make a quieter target.
        batch_size: Patches per step on each process.
        patch: Voxels along the side of a patch.
        size: Voxels across a phantom.
        scans: In use at one time.
        lifetime: Steps after which they make way for new ones.
        seed: Fixes the phantoms and their scans.
        sparse: Scans have 0.1 to 0.35 views in a half turn for each column, and not 0.35 to 2.2.
        arc: The degrees that the views span. None is a full turn, or half of one in a parallel beam.
        blur: The σ, in detector pixels, of every scan's scintillator. None draws it for each, and often none.
        thin: For scans of a few rows. Patches, and the phantoms that are scored, have 1 to 7 slices.
    """

    has_truth, test_on = True, "test"

    def __init__(
        self,
        source: str | list[str] = "phantoms",
        split: str | int = "1:3",
        batch_size: int = 2,
        patch: int = 32,
        size: int = 80,
        scans: int = 64,
        lifetime: int = 1000,
        seed: int = 0,
        sparse: bool = False,
        arc: float | None = None,
        blur: float | None = None,
        thin: bool = False,
    ) -> None:
        super().__init__(split, batch_size, patch)
        check_physics(arc, blur)
        if not 16 <= size <= 512 or min(scans, lifetime) < 1 or seed < 0:
            raise InputError(
                "Give a data.size of 16 to 512, data.scans and data.lifetime from 1, and a seed from 0."
            )
        if thin and sparse:
            raise InputError("data.thin and data.sparse each set the scans' views. Leave one of them out.")
        names = [source] if isinstance(source, str) else source
        self.sources = [RealSource(name) for name in names if name != "phantoms"]
        self.is_all_real = bool(self.sources) and isinstance(source, str)
        self.size, self.scans, self.lifetime, self.seed = size, scans, lifetime, seed
        self.regime, self.arc, self.blur = SPARSE if sparse else THIN if thin else WELL_SAMPLED, arc, blur
        self.shape = max(int(size * self.regime.height), max(FEW_ROWS) * thin), size, size

    @wraps(__init__)  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        call = signature(Volumes.__init__).bind(None, *args, **kwargs)
        call.apply_defaults()
        source = call.arguments["source"]
        if scans := [
            scan for one in (source if isinstance(source, list) else [source]) for scan in scans_at(one)
        ]:
            return MeasuredVolume(
                scans, **{key: call.arguments[key] for key in ("split", "batch_size", "patch")}
            )
        return super().__new__(cls)

    def training_blocks(self, step: int) -> tuple[int, Sequence[Block]]:
        generation = step // self.lifetime
        return generation, self._blocks(
            "train", range(generation * self.scans, (generation + 1) * self.scans)
        )

    def patch_depth(self, step: int, rng: np.random.Generator) -> int:
        return int(rng.choice(FEW_ROWS)) if self.regime is THIN else super().patch_depth(step, rng)

    def validation_blocks(self) -> Sequence["_Simulated"]:
        return self._blocks("validation", range(min(SCORED, self.scans)))

    def test_dataloader(self) -> DataLoader[list[Group]]:
        blocks = self._blocks("test", range(min(SCORED, self.scans)))
        return self._dealt(blocks, lambda block: block.group().seen())

    predict_dataloader = test_dataloader

    def splitting_of(self, part: str) -> Splitting:
        """The number of views follows the split. The test's does not, so that runs of any split compare."""
        return self.splitting if part != "test" else Splitting(1, 7 if self.regime is SPARSE else 3)

    def names(self, part: str) -> list[str]:
        return [block.name for block in self._blocks(part, range(min(SCORED, self.scans)))]

    def describe(self) -> str:
        names = ", ".join(source.name for source in self.sources)
        real = f", {'all' if self.is_all_real else 'some'} cut from {names}" if names else ""
        return (
            f"Phantoms of {self.shape[0]} × {self.size}² voxels{real}: {self.scans} new scans every "
            f"{self.lifetime} steps, in patches of {self.patch}³."
        )

    def fingerprint(self, part: str, count: int | None = None) -> str:
        sums = [
            [float(image.sum(dtype=np.float64)) for image in source.images(part)]
            for source in self.sources_of(part)
        ]
        settings = [
            materials.VERSION,
            part,
            str(self.splitting_of(part)),
            self.size,
            self.scans,
            self.seed,
            sums,
        ]
        settings += [list(self.regime)] * (self.regime is not WELL_SAMPLED)
        return digest(settings + [[self.arc, self.blur]] * ((self.arc, self.blur) != (None, None)))

    def sources_of(self, part: str) -> list[RealSource]:
        return self.sources if part != "validation" or self.is_all_real else []

    def marks(self, part: str) -> dict[str, set[str]]:
        """Of the real slices that each volume may be cut from."""
        marks = [source.marks(part) for source in self.sources_of(part)]
        names = self.names(part) if part == "test" else [source.name for source in self.sources_of(part)]
        return dict(zip(names, cycle(marks)))

    def _blocks(self, part: str, numbers: range) -> list["_Simulated"]:
        return [_Simulated(self, part, number) for number in numbers]


@dataclass(frozen=True)
class _Simulated:
    data: Volumes
    part: str
    number: int

    @property
    def name(self) -> str:
        real = self.data.sources_of(self.part) if self.part != "train" else []
        return f"{self.part}/{self.number}" + (
            f" of {real[self.number % len(real)].path.name}" if real else ""
        )

    def load(self) -> BlockData:
        group = self.group()
        return BlockData(group.sinogram[0], group.geometry, [group.split])

    def group(self) -> Group:
        regime, splitting = self.data.regime, self.data.splitting_of(self.part)
        rng = np.random.default_rng([self.data.seed, PARTS.index(self.part), self.number])
        zoom = 1.0 if regime.zoom == 1 else rng.uniform(1, regime.zoom)
        box = Box(self.data.shape, rng, zoom)
        truth = self._truth(box)
        if regime is THIN and self.part != "train":
            truth = truth[: rng.choice(FEW_ROWS)]
        geometry = _scanner(box, truth.shape, splitting, regime, self.data.arc)
        if ends := regime is not THIN and box.chance(ENDING_SHARE * (0.25 if geometry.separable else 1)):
            truth = materials.with_ends(box, truth)
        split = splitting.splits(geometry.views)[0]
        y = _measured(_line_integrals(truth, geometry, ends), box, len(split.seen), regime, self.data.blur)
        sinogram, volume = torch.from_numpy(y), torch.from_numpy(truth)
        return Group([self.name], sinogram[None], geometry, split, 0, volume[None], kept_out=True)

    def _truth(self, box: Box) -> Field:
        real = self.data.sources_of(self.part)
        if real and self.part != "train":
            return real[self.number % len(real)].sample(self.part, box)
        if real and (self.data.is_all_real or box.chance(min(0.8, REAL_SHARE * len(real)))):
            return materials.specimen(box, real[box.rng.integers(len(real))].material(box))
        return materials.specimen(box, materials.KINDS[self.number % len(materials.KINDS)](box))


def _scanner(
    box: Box, shape: tuple[int, ...], splitting: Splitting, regime: _Regime, arc: float | None
) -> Geometry:
    """With voxels of size 1."""
    slices, size, _ = shape
    kind = (ParallelBeam, ParallelBeam, FanBeam, ConeBeam, ConeBeam)[box.rng.integers(5)]
    half_turns = 1 if kind is ParallelBeam else 2
    views = splitting.sets * math.ceil(
        box.scale(*regime.views) * size * math.sqrt(half_turns) / splitting.seen
    )
    span = half_turns if arc is None else arc / 180
    settings: dict[str, Any] = {
        "angles": box.between(0, math.tau) + np.arange(views) * span * math.pi / views,
        "center": (size - 1) / 2 + box.between(-0.5, 0.5) * box.chance(0.5),
    }
    if kind is not ParallelBeam:
        settings |= {"source_distance": box.scale(1.8, 8) * size, "detector_distance": 0.0}
    if kind is ConeBeam:
        settings |= {"rows": slices, "source_row": (slices - 1) / 2 + box.between(-0.6, 0.6) * slices}
    geometry: Any = kind(detectors=size, detector_spacing=1, image_size=size, pixel_size=1, **settings)
    return geometry.cropped(geometry.shadow(geometry.slices)) if kind is ConeBeam else geometry


def _line_integrals(truth: Field, geometry: Geometry, ends: bool) -> Field:
    """Unless it `ends`, a phantom in a cone goes on past the slices that are reconstructed."""
    volume = geometry.stacked(len(truth))
    slices, crossed = volume.slices, volume.crossed(range(volume.rows))
    beyond = ((slices.start - crossed.start, crossed.stop - slices.stop), (0, 0), (0, 0))
    truth = np.pad(truth, beyond) if ends else np.pad(truth, beyond, "reflect")
    return RayTransform(volume.replace(slices=crossed))(truth)


def _measured(y: Field, box: Box, seen: int, regime: _Regime, given_blur: float | None) -> Field:
    """Counted photons, at times behind a scintillator that spreads their light over neighbouring pixels."""
    density = box.scale(0.2, 3) / max(float(y.max()), 1e-6)
    transmission = np.exp(-density * y)
    drawn = box.between(0.3, 1) * box.chance(0.4)  # always, so that what is drawn next stays the same
    blur = drawn if given_blur is None else given_blur
    # Of a line integral, for about that noise in the FBP.
    sigma = box.scale(*regime.noise) * math.sqrt(2 * seen) * (1 + drawn)
    expected = transmission * max(30, float((1 / transmission).mean()) / (density * sigma) ** 2)
    if expected.min() > MANY_PHOTONS:
        counts = expected + np.sqrt(expected) * box.rng.standard_normal(y.shape, np.float32)
    else:
        counts = box.rng.poisson(expected).astype(np.float32)
    counts = ndimage.gaussian_filter(counts, (blur, 0, blur))
    return -np.log(np.maximum(counts, 0.5) / float((expected / transmission).flat[0])) / np.float32(density)
