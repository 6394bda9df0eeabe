"""What an error in each detector pixel's gain costs, and how much of it a stripe filter wins back.

Run it as `python -m benchmarks.rings VOLUME.tif ...`. Each volume is scanned with few photons, and made with
the general weights. Algotom gets its best settings, chosen against the truth.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import tifffile
from algotom.prep.removal import remove_all_stripe

import n2i
from n2i.scans.corrections.rings.stripes import Stripes
from n2i.scans.frames import Array

SLICES, SPARE_ROWS = 32, 4
PHOTONS, DEEPEST = 1000, 1.5  # in air, and the largest line integral
GAIN_ERROR = 0.02
ALGOTOM = list(itertools.product([(3.0, 51), (10.0, 21)], [3, 5, 9, 21]))  # (snr, la_size), sm_size


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rings", description=__doc__)
    parser.add_argument("volumes", nargs="+", type=Path)
    paths = parser.parse_args().volumes
    print("| Volume | Beam | No error | Left in | Algotom | n2i | Won back |\n|---|---|--:|--:|--:|--:|--:|")
    for beam, path in itertools.product(("parallel", "cone"), paths):
        print(f"| {path.stem} | {beam} | {compare(tifffile.imread(path), beam)} |", flush=True)


def compare(volume: Array, beam: str) -> str:
    size, top = volume.shape[-1], (len(volume) - SLICES) // 2
    offsets = np.arange(size) - (size - 1) / 2
    inside = np.hypot(offsets, offsets[:, None]) < 0.45 * size
    truth = (volume[top : top + SLICES] * inside / np.percentile(volume, 99.9)).astype(np.float32)
    A = n2i.RayTransform(scanner(beam, size))
    exact = A(np.pad(truth, [(SPARE_ROWS, SPARE_ROWS), (0, 0), (0, 0)]))
    scale, rng = DEEPEST / exact.max(), np.random.default_rng(0)

    def measure(gains: Array | float) -> Array:
        counts = np.random.default_rng(1).poisson(PHOTONS * gains * np.exp(-scale * exact))
        return np.asarray(-np.log(counts / PHOTONS), np.float32)

    def psnr(y: Array) -> float:
        image = n2i.reconstruct(y, A.geometry, weights="general")[SPARE_ROWS:-SPARE_ROWS] / scale
        return float(-10 * np.log10(np.square(image - truth)[:, inside].mean()))

    y = measure(rng.normal(1, GAIN_ERROR, (len(exact), 1, size)).astype(np.float32))
    axes, order = np.full(len(y), (size - 1) / 2), np.arange(y.shape[1])
    ours = psnr(Stripes.measure(y, axes, order, DEEPEST).remove(y.copy(), axes))
    theirs = max(psnr(algotom(y, *large, small)) for large, small in ALGOTOM)
    clean, left = psnr(measure(1.0)), psnr(y)
    return f"{clean:.2f} | {left:.2f} | {theirs:.2f} | {ours:.2f} | {(ours - left) / (clean - left):.0%}"


def scanner(beam: str, size: int) -> n2i.ParallelBeam | n2i.ConeBeam:
    if beam == "parallel":
        angles = np.linspace(0, np.pi, 3 * size // 2, endpoint=False)
        return n2i.ParallelBeam(
            angles=angles, detectors=size, detector_spacing=1, image_size=size, pixel_size=1
        )
    return n2i.ConeBeam(
        angles=np.linspace(0, 2 * np.pi, 2 * size, endpoint=False),
        detectors=size,
        detector_spacing=2,
        source_distance=2.5 * size,
        detector_distance=2.5 * size,
        image_size=size,
        pixel_size=1,
        rows=SLICES + 2 * SPARE_ROWS,
    )


def algotom(y: Array, snr: float, large: int, small: int) -> Array:
    """It expects transmission, by which it divides."""
    filtered = [remove_all_stripe(np.exp(-sinogram), snr, large, small) for sinogram in y]
    return np.asarray(-np.log(filtered), np.float32)


if __name__ == "__main__":
    main()
