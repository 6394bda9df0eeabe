"""What this machine has, which back ends work on it, and how fast they are."""

import math
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from n2i import __version__
from n2i.limits import GB, usable_cores, usable_memory
from n2i.physics import backends
from n2i.physics.backends import BackendName, selfcheck
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform

PACKAGES = ("torch", "triton", "astra-toolbox", "numba", "numpy", "lightning")
VARIABLES = ("CUDA_VISIBLE_DEVICES", "TRITON_INTERPRET", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
SIZES = {2: (16, 32, 64, 128, 256, 512), 3: (8, 16, 32, 64, 128)}  # by the image's dimensions
PATIENCE = 1.0  # seconds: a larger scan is tried only if a call on it should take less
REPEATS, ENOUGH = 20, 0.2  # a call is timed that often, or for that many seconds


class Timing(NamedTuple):
    """On a scan with `size` pixels, columns and views, and as many rows in a cone."""

    size: int
    seconds: dict[str, float]  # of the forward projection, the transpose and FBP
    error: float  # the largest of the three's relative differences from the CPU's


class BackendTrial(NamedTuple):
    backend: str
    beam: str
    outcome: selfcheck.Outcome
    timing: Timing | None = None


def versions() -> dict[str, str]:
    found = {"n2i": __version__, "Python": platform.python_version(), "system": platform.platform()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    built = {"CUDA": torch.version.cuda, "ROCm": torch.version.hip}
    found |= {f"torch's {name}": number for name, number in built.items() if number}
    return found | {name: os.environ[name] for name in VARIABLES if name in os.environ}


def devices() -> dict[torch.device, str]:
    """Each with a description."""
    threads = torch.get_num_threads()
    cpu = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {threads} thread"
    limits = f"; this job may use {usable_cores()} of the cores and {usable_memory() / GB:.3g} GB"
    found = {torch.device("cpu"): cpu + "s" * (threads > 1) + limits.removesuffix(" and inf GB")}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        description = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        found[torch.device("cuda", index)] = description
    if torch.backends.mps.is_available():
        found[torch.device("mps", 0)] = "Apple's GPU"
    return found


def chosen(device: torch.device) -> dict[str, str]:
    """The back end that "auto" takes for each beam."""
    with warnings.catch_warnings(action="ignore"):  # the trials tell of failures
        return {beam: backends.automatic(device, beam) for beam in selfcheck.SCANS}


def trials(device: torch.device, timed: bool = True) -> Iterator[BackendTrial]:
    """Check each back end that is meant for the device, and time it. A fan's time stands for a parallel's."""
    for beam in selfcheck.SCANS:
        for name in backends.NAMES:
            if backends.supports(name, device, beam):
                has_twin = beam == "parallel" and backends.supports(name, device, "fan")
                yield _trial(name, device, beam, timed and not has_twin)


def seconds(call: Callable[[], object], device: torch.device) -> float:
    """The shortest of several calls, each until the device has finished it."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < ENOUGH:
        _wait_for(device)
        start = time.perf_counter()
        call()
        _wait_for(device)
        times.append(time.perf_counter() - start)
    return min(times)


def _trial(name: BackendName, device: torch.device, beam: str, timed: bool) -> BackendTrial:
    trial = BackendTrial(name, beam, selfcheck.Outcome(math.nan))
    try:
        trial = trial._replace(outcome=backends.outcome(name, device, beam))
        if trial.outcome.fault or not timed:
            return trial
        dimensions = len(selfcheck.SCANS[beam].image_shape)
        for size in SIZES[dimensions]:
            timing = _timing(RayTransform(_scan(beam, size), name), device)
            if not timing.error <= backends.tolerance(name):
                fault = f"at size {size} it differs from the CPU's by {timing.error:.2g} of the norm"
                return trial._replace(outcome=trial.outcome._replace(fault=fault))
            trial = trial._replace(timing=timing)
            if max(timing.seconds.values()) * 2 ** (dimensions + 1) > PATIENCE:
                break
        return trial
    except Exception as error:  # whatever goes wrong is what the doctor is asked about
        return trial._replace(outcome=trial.outcome._replace(fault=selfcheck.described(error)))


def _timing(A: RayTransform, device: torch.device) -> Timing:
    reference = A.replace(backend="numba")
    x = selfcheck.blobs(A.geometry.image_shape)[0].float()
    y = reference(x)
    errors, times = [], {}

    def measure(name: str, operator: Callable[[Tensor], Tensor], given: Tensor, expected: Tensor) -> None:
        given = given.to(device)
        errors.append(float((operator(given).cpu() - expected).norm() / expected.norm()))
        times[name] = seconds(lambda: operator(given), device)

    measure("forward", A, x, y)
    measure("transpose", A.T, y, reference.T(y))
    measure("FBP", A.fbp, y, reference.fbp(y))
    return Timing(A.geometry.image_size, times, float(np.max(errors)))


def _scan(beam: str, size: int) -> Geometry:
    """The source is two and a half widths away. Uneven views leave no symmetry to gain from."""
    if beam == "vector":  # a detector that is turned in its plane, so that no view is upright
        return _scan("cone", size).replace(roll=0.3).as_vectors()
    angles = (np.arange(size) + 0.2 * np.sin(np.arange(size) ** 2)) * math.tau / size
    tiny = selfcheck.SCANS[beam]
    sizes = dict.fromkeys(("detectors", "image_size", "rows"), size) | {"angles": angles, "pixel_size": 1}
    lengths = dict.fromkeys(("source_distance", "detector_distance"), 2.5 * size)
    values: dict[str, Any] = sizes | lengths | {"detector_spacing": 2 if tiny.divergence else 1}
    return type(tiny)(**{name: value for name, value in values.items() if hasattr(tiny, name)})


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
