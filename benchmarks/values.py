"""The values that a user would publish, measured on low-dose scans of a foam and of grains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

import n2i
from benchmarks import morphometry
from benchmarks.harness import Setup, table
from benchmarks.volumes import RADIUS, SMOOTHINGS, Array, scanned
from n2i.data.materials import cover

SHAPE, QUICK_SHAPE = (48, 128, 128), (16, 48, 48)
MINUTES = 1.5
SEED = 2**40  # beyond those of the phantoms that train the shipped weights
WALL = 1.5  # voxels between two pores, at least
GRAINS = (0.6, 1.0)  # their values
MEASURES = ("Porosity", "Wall thickness", "Edge width", "Overshoot", "False specks")


class Specimen(NamedTuple):
    name: str
    truth: Array
    depth: Array  # of each voxel in the densest material
    beside: Array  # the voxels whose nearest edge is between that and air
    levels: tuple[float, ...]


def measured(setup: Setup) -> str:
    tables = []
    for specimen in _specimens(QUICK_SHAPE if setup.quick else SHAPE):
        trial = scanned(specimen.name, specimen.truth, "parallel")
        fbp = n2i.reconstruct(trial.y, trial.geometry, "fbp")
        learning = {"weights": "general"} if setup.quick else {"minutes": MINUTES}
        volumes = {
            "The truth": specimen.truth,
            "FBP": fbp,
            "Best Gaussian": max((gaussian_filter(fbp, sigma) for sigma in SMOOTHINGS), key=trial.psnr),
            "TV": n2i.reconstruct(trial.y, trial.geometry, "tv"),
            "The default": n2i.reconstruct(trial.y, trial.geometry, **learning),  # type: ignore[arg-type]
        }
        header = ["Volume", *(f"Mean where {level:g}" for level in specimen.levels), *MEASURES]
        note = (
            "Means are taken two voxels from any edge. Porosity, wall thickness and false specks (for each "
            "million voxels) follow Otsu's threshold. Lengths are in voxels. The Gaussian has its best PSNR, "
            f"TV chooses its own α, and the default trains for {MINUTES} minutes."
        )
        rows = [[name, *_measures(volume, specimen)] for name, volume in volumes.items()]
        tables.append(table(f"Values in {specimen.name}", note, header, rows))
    return "\n\n".join(tables)


def _measures(volume: Array, specimen: Specimen) -> list[str]:
    truth, sample = specimen.truth, _cylinder(specimen.truth.shape) > morphometry.REACH
    means = (volume[sample & morphometry.core(np.isclose(truth, level))].mean() for level in specimen.levels)
    threshold = morphometry.otsu(volume, sample)
    solid, true_solid = volume > threshold, truth > specimen.levels[1] / 2
    width, overshoot = morphometry.edge(volume, specimen.depth, sample & specimen.beside)
    return [
        *(f"{mean:.3f}" for mean in means),
        f"{morphometry.porosity(solid, sample):.1%}",
        f"{morphometry.wall_thickness(volume, threshold, sample):.2f}",
        f"{width:.2f}",
        f"{overshoot:.1%}",
        f"{morphometry.false_specks(solid, true_solid, sample):.0f}",
    ]


def _specimens(shape: tuple[int, int, int]) -> Iterator[Specimen]:
    rng, outline = np.random.default_rng(SEED), cover(_cylinder(shape))
    pores = np.max(_balls(shape, rng, 1), 0)
    yield Specimen("a foam", cover(-pores) * outline, -pores, np.ones(shape, bool), (0, 1))
    light, dense = _balls(shape, rng, len(GRAINS))
    truth = (GRAINS[0] * cover(light) + GRAINS[1] * cover(dense)) * outline
    yield Specimen("grains", truth, dense, light < -morphometry.REACH, (0, *GRAINS))


def _balls(shape: tuple[int, ...], rng: np.random.Generator, kinds: int) -> Array:
    """[kind, slice, row, column]: each voxel's depth in the nearest ball. Large ones are placed first."""
    grid, count = np.ogrid[*map(slice, shape)], np.prod(shape) // 40
    depths, balls = np.full((kinds, *shape), -np.inf, np.float32), np.empty((0, 4))
    for radius, centre in zip(np.geomspace(12, 3, count), rng.uniform(0, shape, (count, 3)), strict=True):
        if (np.linalg.norm(balls[:, :3] - centre, axis=1) > balls[:, 3] + radius + WALL).all():
            depth = radius - np.sqrt(sum((axis - at) ** 2 for axis, at in zip(grid, centre, strict=True)))
            depths[len(balls) % kinds] = np.maximum(depths[len(balls) % kinds], depth)
            balls = np.vstack([balls, [*centre, radius]])
    return depths


def _cylinder(shape: tuple[int, ...]) -> Array:
    """Each voxel's depth in the sample."""
    distance = np.hypot(*np.indices(shape[1:], np.float32) - (shape[1] - 1) / 2)
    return np.broadcast_to(RADIUS * shape[1] - distance, shape)
