"""The learned method on low-dose scans of real volumes, beside the best Gaussian and svMBIR."""

import math
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import astra
import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, zoom

import n2i
from benchmarks import peers  # noqa: F401 (it puts the peers on the path)
from benchmarks.harness import Setup, real_data, table
from n2i.data import materials
from n2i.physics.convert import to_astra
from n2i.physics.geometry import Geometry
from n2i.scans.corrections.blur import Deblur, blur_width, noise_correlation

Array = NDArray[np.float32]

NAMES = ("bone", "cement", "fibers")  # none of them trains the shipped weights
SLICES, RADIUS = 64, 0.45  # of the cylinder that is scanned, the latter in widths
PHOTONS, DENSEST = 1000, 1.5  # of a ray in the open beam, and the largest line integral
SPARE_ROWS, SOURCE = 8, 2.5  # of a cone: at each end, and the source's distance in widths
SCINTILLATOR = 0.7  # the σ of its blur, in pixels
MINUTES = 2
SMOOTHINGS = (0, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 2)
MBIR_SHARPNESS, MBIR_THRESHOLDS = (0.5, 1, 1.5), (0.05, 0.2)  # around the best of a wider search on bone
GAINS = ("Best Gaussian", "`general`", f"{MINUTES} minutes")


class Trial(NamedTuple):
    name: str
    truth: Array
    y: Array
    geometry: Geometry
    density: float  # the attenuation of a value of one
    clean: Array  # y without its noise

    def psnr(self, volume: Array) -> float:
        first = (len(volume) - len(self.truth)) // 2
        error = (volume[first : first + len(self.truth)] - self.truth)[:, _depth(self.truth.shape[1]) > 0]
        return -10 * math.log10(np.mean(error**2))

    def baseline(self) -> float:
        fbp = n2i.RayTransform(self.geometry).fbp(self.y)
        return max(self.psnr(gaussian_filter(fbp, sigma)) for sigma in SMOOTHINGS)


def untrained(setup: Setup) -> str:
    rows = []
    for trial in _trials(setup):
        baseline, start = trial.baseline(), time.perf_counter()
        gain = trial.psnr(n2i.reconstruct(trial.y, trial.geometry, weights="general")) - baseline
        ours = f"{gain:+.2f} ({time.perf_counter() - start:.0f} s)"
        rows.append([trial.name, f"{baseline:.2f}", ours, _svmbir(trial, baseline, setup)])
    note = "PSNR in dB, and gains over it. svMBIR has its best settings, and is timed for those alone."
    return table("Volumes, with no training", note, ["Scan", "Best Gaussian", "`general`", "svMBIR"], rows)


def trained(setup: Setup) -> str:
    rows, runs = [], ({"weights": "general"}, {"minutes": 0.01 if setup.quick else MINUTES})
    for trial in _trials(setup):
        baseline, results = (
            trial.baseline(),
            (n2i.reconstruct(trial.y, trial.geometry, **run) for run in runs),
        )
        rows.append([trial.name, f"{baseline:.2f}", *(f"{trial.psnr(f) - baseline:+.2f}" for f in results)])
    return table("Volumes, trained on the scan", "PSNR in dB, and gains over it.", ["Scan", *GAINS], rows)


def scintillator(setup: Setup) -> str:
    rows = []
    for trial in _trials(setup, ("parallel",), SCINTILLATOR):
        width = blur_width(noise_correlation(trial.y, np.arange(trial.geometry.views)) or 0)
        undone = trial._replace(y=Deblur(width, width)(trial.y.copy()))
        baseline = max(trial.baseline(), undone.baseline())
        trained = {"minutes": 0.01 if setup.quick else MINUTES}
        runs = {"weights": "general", "deblur": 0.0}, {"weights": "general"}, trained
        gains = [f"{trial.psnr(_from_file(trial, **options)) - baseline:+.2f}" for options in runs]
        rows.append([trial.name, width, f"{baseline:.2f}", *gains])
    note = "PSNR in dB, and gains over it. The baseline may undo the blur too, by the σ that is found."
    heads = ["Scan", "σ", GAINS[0], "`general`, `--deblur 0`", *GAINS[1:]]
    return table(f"Behind a scintillator of σ = {SCINTILLATOR} pixels", note, heads, rows)


def _from_file(trial: Trial, **options: Any) -> Array:
    """With the corrections that the command chooses."""
    with tempfile.TemporaryDirectory() as name:
        scan, geometry, out = (Path(name, each) for each in ("scan.npy", "geometry.yaml", "out"))
        np.save(scan, trial.y * trial.density)
        geometry.write_text(f"beam: parallel\nangles: {{first: 0, step: {180 / trial.geometry.views}}}\n")
        options |= {"geometry": geometry, "layout": "sinograms", "values": "line_integrals"}
        options |= {"center": trial.geometry.axis_column, "image_size": trial.geometry.image_size}
        slices = n2i.reconstruct_scan(scan, out, report=False, **options).slices
        return np.stack([tifffile.imread(path) for path in sorted(Path(slices).iterdir())]) / trial.density


def _trials(setup: Setup, beams: tuple[str, ...] = ("parallel", "cone"), blur: float = 0) -> Iterator[Trial]:
    for beam, (name, truth) in product(beams, cylinders(setup.quick)):
        yield scanned(name, truth, beam, blur)


def scanned(name: str, truth: Array, beam: str, blur: float = 0, photons: int = PHOTONS) -> Trial:
    clean, geometry = _parallel(truth) if beam == "parallel" else _cone(truth)
    density = DENSEST / clean.max()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-density * clean)).astype("f4")
    y = -np.log(gaussian_filter(counts, (blur, 0, blur)).clip(0.5) / photons) / density
    return Trial(f"{name}, {beam}", truth, y, geometry, density, clean)


def cylinders(quick: bool) -> Iterator[tuple[str, Array]]:
    for name, volume in source_volumes(quick):
        yield (
            name,
            (volume / np.percentile(volume, 99.9) * materials.cover(_depth(volume.shape[1]))).astype("f4"),
        )


def source_volumes(quick: bool) -> Iterator[tuple[str, Array]]:
    folder = real_data("volumes")
    if quick or not folder:
        shape = (12, 24, 24) if quick else (SLICES, 128, 128)
        yield "a foam phantom", materials.foam(materials.Box(shape, np.random.default_rng(2**40)))
        return
    for name in NAMES:
        volume = tifffile.imread(folder / f"{name}.tif")
        yield name, volume[(len(volume) - SLICES) // 2 :][:SLICES]


def _depth(size: int) -> Array:
    return RADIUS * size - np.hypot(*np.indices((size, size)) - (size - 1) / 2)


def _parallel(truth: Array) -> tuple[Array, Geometry]:
    """Half a turn by ASTRA's strips, a model of the rays that is not ours."""
    size = truth.shape[1]
    angles = np.linspace(0, math.pi, 3 * size // 2, endpoint=False)
    geometry = n2i.ParallelBeam(
        angles=angles, detectors=size, detector_spacing=1, image_size=size, pixel_size=1
    )
    projector = astra.create_projector("strip", *to_astra(geometry))
    return np.stack([np.array(astra.create_sino(image, projector)[1]) for image in truth]), geometry


def _cone(truth: Array) -> tuple[Array, Geometry]:
    """A full turn, through a grid twice as fine as the one that is reconstructed."""
    size, truth = truth.shape[1], np.pad(truth, ((SPARE_ROWS, SPARE_ROWS), (0, 0), (0, 0)))
    lengths = {
        "source_distance": SOURCE * size,
        "detector_distance": 0,
        "detector_spacing": 1,
        "pixel_size": 1,
    }
    angles = np.linspace(0, 2 * math.pi, 2 * size, endpoint=False)
    geometry = n2i.ConeBeam(angles=angles, detectors=size, rows=len(truth), image_size=size, **lengths)
    fine = geometry.replace(image_size=2 * size - 1, pixel_size=0.5)
    return n2i.RayTransform(fine)(zoom(truth, (1, *[2 - 1 / size] * 2), order=1)), geometry


def _svmbir(trial: Trial, baseline: float, setup: Setup) -> str:
    if trial.geometry.divergence:
        return "has no cone beam"
    if not find_spec("svmbir"):
        return "not installed"
    import svmbir

    results = []
    with tempfile.TemporaryDirectory() as cache:
        for sharpness, threshold in product(MBIR_SHARPNESS, MBIR_THRESHOLDS):
            start = time.perf_counter()
            volume = svmbir.recon(
                np.ascontiguousarray(trial.y.swapaxes(0, 1)),
                math.pi / 2 - trial.geometry.angles,
                snr_db=22,
                sharpness=sharpness,
                T=threshold,
                num_threads=setup.threads[0],
                svmbir_lib_path=cache,
                verbose=0,
            )
            # It counts its axes in another way. The best of the eight is the right one.
            turns = (np.rot90(side, k, (1, 2)) for side in (volume, volume[:, ::-1]) for k in range(4))
            seconds = time.perf_counter() - start
            results.append((max(map(trial.psnr, turns)) - baseline, seconds, sharpness, threshold))
    return "{:+.2f} ({:.0f} s, sharpness {}, T {})".format(*max(results))
