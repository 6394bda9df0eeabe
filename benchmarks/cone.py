"""The cone beam's operators, beside RTK's, and their growth."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks import rtk
from benchmarks.harness import Setup, against, duration, gap, table
from benchmarks.peak import peak_rate
from n2i import ConeBeam, RayTransform

PER_SAMPLE = 8  # operations: a bilinear interpolation and its sum are four multiply-adds
SLAB = 256  # slices, so that 1024³ needs no more memory than a workstation has


def scan(size: int, views: int) -> ConeBeam:
    """A source at 2.5 widths. An odd number of uneven views and an axis off the middle leave no symmetry."""
    angles = (np.arange(views) + np.random.default_rng(0).uniform(-0.2, 0.2, views)) * 2 * math.pi / views
    lengths = {"source_distance": 2.5 * size, "detector_distance": 2.5 * size, "detector_spacing": 2.0}
    middle = (size - 1) / 2
    return ConeBeam(
        angles=angles,
        detectors=size,
        rows=size,
        image_size=size,
        pixel_size=1.0,
        center=middle + 0.3,
        source_row=middle - 0.4,
        **lengths,
    )


def beside_rtk(setup: Setup) -> str:
    geometry = scan(24, 13) if setup.quick else scan(256, 181)
    A, x = RayTransform(geometry), ball(geometry)
    y, rows, gaps = A(x), [], {}
    samples = {"FDK": x.numel() * geometry.views, "forward": _ray_samples(geometry)}
    samples["transpose"] = samples["forward"]
    ours = {"FDK": lambda: A.fbp(y), "forward": lambda: A(x), "transpose": lambda: A.T(y)}
    theirs = {"FDK": partial(rtk.fdk, geometry, y), "forward": partial(rtk.joseph, geometry, x)}
    inner = ..., slice(geometry.rows // 4, -geometry.rows // 4)
    for threads in setup.each_thread_count():
        peak = peak_rate(setup)
        for name, call in ours.items():
            seconds, peer = min(setup.seconds(call) for _ in range(2)), None
            if name in theirs and rtk.is_installed():
                peer, result = setup.timed(theirs[name]())
                gaps[name] = gap(call()[inner], result[inner])
            rate, compared = samples[name] / seconds, against(peer, seconds) if name in theirs else ""
            shares = f"{rate / 1e9:.1f}", f"{PER_SAMPLE * rate / peak:.0%}"
            rows.append([name, threads, duration(seconds), compared, *shares])
    note = (
        f"{geometry.image_size}³ and {geometry.views} views, with no symmetry. RTK runs its FDK and its "
        f"Joseph projector. A sample is credited with {PER_SAMPLE} operations."
    ) + "".join(f" The two {name} results differ by {each:.1%}." for name, each in gaps.items())
    return table(
        "Cone beam", note, ["Work", "Threads", "n2i", "RTK", "10⁹ samples/s", "Share of the peak"], rows
    )


def growth(setup: Setup) -> str:
    rows = [_at_size(size, setup) for size in ((16, 32) if setup.quick else (128, 256, 512, 1024))]
    note = f"In slabs of {SLAB} slices, on {setup.threads[0]} threads."
    return table("Cone beam: growth", note, ["Volume", "Views", "FDK", "10⁹ samples/s", "Forward"], rows)


def _at_size(size: int, setup: Setup) -> list[object]:
    geometry, fdk, forward = scan(size, size * 181 // 256 | 1), 0.0, 0.0
    for first in range(0, size, SLAB):
        _, slab = geometry.slab(range(first, min(first + SLAB, size)))
        A = RayTransform(slab)
        fdk += setup.seconds(partial(A.fbp, torch.ones(slab.sinogram_shape)), warm=False)
        forward += setup.seconds(partial(A, torch.ones(slab.image_shape)), warm=False)
    rate = size**3 * geometry.views / fdk / 1e9
    return [f"{size}³", geometry.views, duration(fdk), f"{rate:.1f}", duration(forward)]


def ball(geometry: ConeBeam) -> Tensor:
    """Off the middle in every direction, so that a mirrored peer would show."""
    x = torch.linspace(-1, 1, geometry.image_size)
    distance = ((x - 0.1) ** 2 + (x[:, None] + 0.15) ** 2 + (x[:, None, None] - 0.2) ** 2).sqrt()
    return ((0.5 - distance) * 20).clamp(0, 1)


def _ray_samples(geometry: ConeBeam) -> float:
    fan = geometry.fan
    directions = fan.angles[:, None] - fan.fan_angles
    steepness = np.maximum(np.abs(np.cos(directions)), np.abs(np.sin(directions)))
    return float((RayTransform(fan)(np.ones(fan.image_shape, "f4")) * steepness).sum()) * geometry.rows
