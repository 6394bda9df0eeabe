"""How much of the cores' arithmetic the kernels and the convolutions use."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.harness import Setup, duration, table
from n2i import RayTransform
from n2i.networks.primal_dual import Update
from n2i.physics.backends import numba as kernels

PER_SAMPLE = 4  # operations: a linear interpolation and its sum are two multiply-adds
PASSES = 3  # of a convolution in training: forward, the input's gradient and the weights' gradient

Job = tuple[Callable[[], object], float]
"""A call, and the floating-point operations that its mathematics needs."""


def shares(setup: Setup) -> str:
    jobs = _kernels(setup) | _convolutions(setup)
    rows = []
    for threads in setup.each_thread_count():
        peak = peak_rate(setup)
        rows.append(["peak", threads, "", f"{peak / 1e9:.0f}", "100%"])
        for name, (call, operations) in jobs.items():
            seconds = setup.seconds(call)
            rate = operations / seconds
            rows.append([name, threads, duration(seconds), f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"])
    note = (
        "The peak is measured in float32: the faster of a matrix product and a wide convolution. The "
        f"kernels are credited with {PER_SAMPLE} operations for each interpolated sample, none for finding "
        "it. Each sample also needs two loads, so they cannot reach that peak."
    )
    return table("Share of the cores' peak", note, ["Work", "Threads", "Time", "GFLOP/s", "Share"], rows)


def peak_rate(setup: Setup) -> float:
    """Operations a second, on the threads now set."""
    return max(
        operations / setup.seconds(call) for call, operations in _products(64 if setup.quick else 1024)
    )


def _products(size: int) -> list[Job]:
    matrix, channels = torch.rand(size, size), size // 8
    images = torch.rand(4, channels, 64, 64).contiguous(memory_format=torch.channels_last)
    weights = torch.rand(channels, channels, 3, 3).contiguous(memory_format=torch.channels_last)
    return [
        (lambda: matrix @ matrix, 2 * size**3),
        (lambda: nn.functional.conv2d(images, weights), 2 * weights.numel() * 4 * 62**2),
    ]


def _kernels(setup: Setup) -> dict[str, Job]:
    geometry, (x, y) = setup.geometry, setup.noisy_scan()
    # A ray takes one step for each row or column that it crosses, whichever are more.
    directions = geometry.angles[:, None] - geometry.fan_angles
    steepness = np.maximum(np.abs(np.cos(directions)), np.abs(np.sin(directions)))
    lengths = RayTransform(geometry)(torch.ones_like(x))[0].numpy() / geometry.pixel_size
    along_rays, at_pixels = float((lengths * steepness).sum()), geometry.views * x.numel()
    return {
        "forward": (lambda: kernels.project(x, geometry), PER_SAMPLE * along_rays),
        "transpose": (lambda: kernels.transpose(y, geometry), PER_SAMPLE * along_rays),
        "FBP's backprojection": (lambda: kernels.backproject(y, geometry, 2), PER_SAMPLE * at_pixels),
    }


def _convolutions(setup: Setup) -> dict[str, Job]:
    plane = torch.rand(1, *setup.geometry.sinogram_shape, requires_grad=True)
    jobs: dict[str, Job] = {}
    for name, update in ("min", Update(3, 16, 2)), ("max", Update(3, 32, 4)):
        weights = sum(parameter.numel() for parameter in update.parameters() if parameter.ndim == 4)
        jobs[f"LPD {name}'s Γ, forward and backward"] = (
            partial(_train, update, plane),
            2 * PASSES * weights * plane.numel(),
        )
    return jobs


def _train(update: nn.Module, plane: Tensor) -> None:
    update(plane, plane, plane).sum().backward()
