"""What a user measures in a volume [slice, row, column]. Lengths are in voxels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.measure import marching_cubes, mesh_surface_area

Array = NDArray[Any]

CORE = 2  # voxels from any edge, beyond which a material has its own value
REACH, BIN = 5.0, 0.25  # of an edge's profile: on each side, and between its points
BINS = 1024  # of Otsu's histogram
LARGEST_SPECK = 27  # voxels


def core(mask: Array) -> Array:
    return np.asarray(ndimage.binary_erosion(mask, iterations=CORE, border_value=1))


def otsu(volume: Array, sample: Array) -> float:
    """Otsu's threshold of the values within the sample."""
    values = volume[sample]
    return float(threshold_otsu(values, BINS) + np.ptp(values) / (2 * BINS))  # the last dark bin's upper edge


def porosity(solid: Array, sample: Array) -> float:
    return 1 - float(solid[sample].mean())


def wall_thickness(volume: Array, threshold: float, sample: Array) -> float:
    """Twice the solid's volume over its surface within the sample: the plate model of bone morphometry."""
    try:
        vertices, faces, *_ = marching_cubes(volume, threshold, mask=sample)
    except (RuntimeError, ValueError):  # it has no surface
        return math.nan
    # The mask keeps the cubes whose last corner it holds.
    solid = np.float32(volume > threshold)
    for axis in range(3):
        solid = np.delete(solid + np.roll(solid, 1, axis), 0, axis) / 2
    return 2 * float(solid[sample[1:, 1:, 1:]].sum()) / float(mesh_surface_area(vertices, faces))


def edge(volume: Array, depth: Array, sample: Array) -> tuple[float, float]:
    """The width from 10% to 90% and the overshoot, as a share of the step, of the mean profile across edges.

    `depth` is each voxel's distance into the denser side. The profile's ends set the two levels.
    """
    near = sample & (np.abs(depth) < REACH)
    bins = ((depth[near] + REACH) / BIN).astype(int)
    counts = np.bincount(bins)
    places, profile = (np.bincount(bins, x[near])[counts > 0] / counts[counts > 0] for x in (depth, volume))
    low, high = (volume[near & (side * depth > REACH - 1)].mean() for side in (-1, 1))
    profile = (profile - low) / (high - low)
    start, stop = np.interp([0.1, 0.9], np.maximum.accumulate(profile), places)
    return float(stop - start), max(0.0, float(profile.max()) - 1, -float(profile.min()))


def false_specks(solid: Array, truth: Array, sample: Array) -> float:
    """For each million voxels: small islands and small holes, of which no voxel is what it seems."""
    count = 0
    for found, true in (solid, truth), (~solid, ~truth):
        labels, _ = ndimage.label(found, np.ones((3, 3, 3)))
        sizes, right, inside = (np.bincount(labels.ravel(), x.ravel())[1:] for x in (found, true, sample))
        count += int(((sizes <= LARGEST_SPECK) & (right == 0) & (inside > 0)).sum())
    return 1e6 * count / int(sample.sum())
