"""The report's exposure factor, beside the one that the truth gives."""

import math
from itertools import product

import numpy as np

import n2i
from benchmarks.harness import Setup, table
from benchmarks.volumes import Array, cylinders, scanned
from n2i.evaluation.exposure import MOST_FACTOR, SMOOTHINGS, smoothed
from n2i.evaluation.held_out import judged_slices
from n2i.passes import Engine, LazyScan
from n2i.passes.engine import Method
from n2i.passes.planning import Budget
from n2i.physics.geometry import VolumeGeometry
from n2i.physics.support import scanned_circle
from n2i.volumes.trial import Trial

PHOTONS = (200, 1000, 5000)
SIGMAS = SMOOTHINGS[:10]
BUDGET = Budget(4e9)


def factors(setup: Setup) -> str:
    rows, method = [], n2i.load("general").passes
    for beam, (name, truth) in product(("parallel", "cone"), cylinders(setup.quick)):
        cells = []
        for photons in PHOTONS:
            scan = scanned(name, truth, beam, photons=photons)
            y, geometry = np.float32(scan.y), scan.geometry.stacked(len(scan.y))
            judged = judged_slices(y, geometry, geometry.complete_slices, math.inf)
            trial = Trial(method, LazyScan.of(y, geometry), y, judged, Engine(BUDGET))
            whole = np.pad(truth, [[(len(y) - len(truth)) // 2] * 2, (0, 0), (0, 0)])
            true = true_factor(method, y, scan.clean, geometry, whole, judged)
            cells.append(f"{trial.judgement.exposure_factor:.1f} ({min(true, MOST_FACTOR):.1f})")
        rows.append([scan.name, *cells])
    note = "Of the weights `general`. In brackets is the true factor in the same slices."
    return table("Exposure factors", note, ["Scan", *(f"{count:,} photons" for count in PHOTONS)], rows)


def true_factor(
    method: Method, y: Array, clean: Array, geometry: VolumeGeometry, truth: Array, judged: range
) -> float:
    """The least exposure at which the FBP of `y`, under any Gaussian, has the method's squared error."""
    scan, own = LazyScan.of(y, geometry), slice(judged.start, judged.stop)
    A = n2i.RayTransform(geometry, scan.A.backend)
    signal, noise, inside = A.fbp(clean, tall=True), A.fbp(y - clean, tall=True), scanned_circle(geometry)

    def power(images: Array) -> float:
        return float(np.mean(images[:, inside.numpy() > 0] ** 2))

    error = power(Engine(BUDGET).volume(method, scan, judged) - truth[own])

    def needed(sigmas: tuple[float, float]) -> float:
        room = error - power(smoothed(signal, own, *sigmas) - truth[own])
        return power(smoothed(noise, own, *sigmas)) / room if room > 0 else math.inf

    return min(map(needed, product(SIGMAS, SIGMAS)))
