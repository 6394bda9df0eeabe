"""The cone beam's operators, beside RTK's, and their growth."""

import math
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import peers  # noqa: F401 (it puts the peers on the path)
from benchmarks.harness import Setup, against, duration, table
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
    A, x = RayTransform(geometry), _ball(geometry)
    y, rows, gaps = A(x), [], {}
    samples = {"FDK": x.numel() * geometry.views, "forward": _ray_samples(geometry)}
    samples["transpose"] = samples["forward"]
    ours = {"FDK": lambda: A.fbp(y), "forward": lambda: A(x), "transpose": lambda: A.T(y)}
    for threads in setup.each_thread_count():
        theirs, peak = rtk_operators(geometry, x, y, threads), peak_rate(setup)
        for name, call in ours.items():
            seconds, peer = min(setup.seconds(call) for _ in range(2)), None
            if name in theirs:
                start, result = time.perf_counter(), theirs[name]()
                peer, inner = (
                    time.perf_counter() - start,
                    (..., slice(geometry.rows // 4, -geometry.rows // 4)),
                )
                gaps[name] = (result - call())[inner].norm() / result[inner].norm()
            rate = samples[name] / seconds
            compared = against(peer, seconds) if name != "transpose" else ""
            rows.append(
                [
                    name,
                    threads,
                    duration(seconds),
                    compared,
                    f"{rate / 1e9:.1f}",
                    f"{PER_SAMPLE * rate / peak:.0%}",
                ]
            )
    note = (
        f"{geometry.image_size}³ and {geometry.views} views, with no symmetry. RTK runs its FDK and its "
        f"Joseph projector. A sample is credited with {PER_SAMPLE} operations."
    ) + "".join(f" The two {name} results differ by {gap:.1%}." for name, gap in gaps.items())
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


def _ball(geometry: ConeBeam) -> Tensor:
    """Off the middle in every direction, so that a mirrored peer would show."""
    x = torch.linspace(-1, 1, geometry.image_size)
    distance = ((x - 0.1) ** 2 + (x[:, None] + 0.15) ** 2 + (x[:, None, None] - 0.2) ** 2).sqrt()
    return ((0.5 - distance) * 20).clamp(0, 1)


def _ray_samples(geometry: ConeBeam) -> float:
    fan = geometry.fan
    directions = fan.angles[:, None] - fan.fan_angles
    steepness = np.maximum(np.abs(np.cos(directions)), np.abs(np.sin(directions)))
    return float((RayTransform(fan)(np.ones(fan.image_shape, "f4")) * steepness).sum()) * geometry.rows


def rtk_operators(geometry: ConeBeam, x: Tensor, y: Tensor, threads: int) -> dict[str, Callable[[], Tensor]]:
    """RTK turns about its y axis, which is our slices' axis, and its z runs down our rows."""
    if not find_spec("itk"):
        return {}
    import itk

    rtk: Any = itk.RTK
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    kind, orbit = itk.Image[itk.F, 3], rtk.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(geometry.angles).tolist():
        orbit.AddProjection(
            geometry.source_distance, geometry.source_distance + geometry.detector_distance, angle
        )

    def image(values: Tensor, spacing: float, origin: tuple[float, ...]) -> Any:
        result = itk.image_from_array(values.transpose(0, 1).contiguous().numpy())
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([-spacing * place for place in origin])
        return result

    middle = (geometry.image_size - 1) / 2
    voxels = geometry.pixel_size, (middle, geometry.plane_row, middle)
    pixels = geometry.detector_spacing, (geometry.axis_column, geometry.plane_row, 0)

    def run(make: Any, blank: Any, source: Any) -> Tensor:
        step = make.New()
        step.SetInput(0, blank)
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        return torch.from_numpy(itk.array_from_image(step.GetOutput())).transpose(0, 1)

    fdk, joseph = (
        rtk.FDKConeBeamReconstructionFilter[kind],
        rtk.JosephForwardProjectionImageFilter[kind, kind],
    )
    return {
        "FDK": lambda: run(fdk, image(0 * x, *voxels), image(y, *pixels)),
        "forward": lambda: run(joseph, image(0 * y, *pixels), image(x, *voxels)),
    }
