"""How much of a faint speck in the air comes back in a volume, beside TV and the Gaussian."""

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import n2i
from benchmarks.harness import Setup, table
from benchmarks.volumes import MINUTES, SMOOTHINGS, Array, scanned, source_volumes
from n2i.baselines import TV
from n2i.data.materials import cover
from n2i.evaluation.erasure import CONTRAST
from n2i.evaluation.planting import material_level

DIAMETERS = (2, 3, 5, 7)  # voxels
SAMPLE, ORBIT = 0.3, 0.385  # the radius of the sample, and of the rings of specks around it, in widths
SEPARATION = 16  # voxels
ALPHAS = 2.0 ** np.arange(2, 7, 0.5)


def recovery(setup: Setup) -> str:
    name, volume = next(source_volumes(setup.quick))
    offsets = np.indices(volume.shape[1:]) - (volume.shape[1] - 1) / 2
    sample = volume / np.percentile(volume, 99.9) * cover(SAMPLE * volume.shape[1] - np.hypot(*offsets))
    contrast, specks = CONTRAST * material_level(sample), _specks(volume.shape)
    trial = scanned(name, np.float32(sample + contrast * (specks > 0)), "parallel")
    y, A = torch.tensor(trial.y), n2i.RayTransform(trial.geometry)
    fbp, minutes = A.fbp(trial.y), 0.01 if setup.quick else MINUTES
    results = {
        "Gaussian": max((gaussian_filter(fbp, sigma) for sigma in SMOOTHINGS), key=trial.psnr),
        "TV": max((TV(alpha, 1e-3, slice_spacing=1)(y, A).numpy() for alpha in ALPHAS), key=trial.psnr),
        "`general`": n2i.reconstruct(trial.y, trial.geometry, weights="general"),
        f"{MINUTES} minutes": n2i.reconstruct(trial.y, trial.geometry, minutes=minutes),
    }
    rows = [
        [
            method,
            f"{trial.psnr(f):.2f}",
            *(f"{f[specks == size].mean() / contrast:.0%}" for size in DIAMETERS),
        ]
        for method, f in results.items()
    ]
    note = f"Around {name}, with {CONTRAST:.0%} of its value. The Gaussian and TV have their best PSNR."
    return table("Specks in air", note, ["Method", "PSNR (dB)", *(f"{d} voxels" for d in DIAMETERS)], rows)


def _specks(shape: tuple[int, ...]) -> Array:
    """The diameter of the speck that each voxel belongs to, or zero."""
    labels, grid, radius = np.zeros(shape, np.float32), np.ogrid[*map(slice, shape)], ORBIT * shape[1]
    count = max(len(DIAMETERS), int(math.tau * radius / SEPARATION))
    for height in range(SEPARATION // 2, shape[0], SEPARATION):
        for number in range(count):
            size, place = DIAMETERS[number % len(DIAMETERS)], radius * np.exp(1j * math.tau * number / count)
            middle = (
                np.round([height, place.real + shape[1] / 2, place.imag + shape[2] / 2]) - (size - 1) / 2 % 1
            )
            labels[sum((axis - at) ** 2 for axis, at in zip(grid, middle, strict=True)) <= size**2 / 4] = size
    return labels
