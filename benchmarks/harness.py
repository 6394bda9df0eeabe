"""The scan that is measured, the stopwatch and the tables."""

import math
import os
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from n2i import FanBeam, RayTransform
from n2i.data.sources import open_source

T = TypeVar("T")
NOISE = 0.05  # of the clean sinogram's maximum, as in the paper
SLOW = 2.0  # seconds; beside a call this long, first-call costs do not show
MAX_REPEATS = 50


@dataclass(frozen=True)
class Setup:
    """What every section is handed."""

    threads: tuple[int, ...]
    quick: bool
    clock: Callable[[], float] = time.perf_counter

    @property
    def geometry(self) -> FanBeam:
        return paper_geometry(32, 64) if self.quick else paper_geometry(248, 512)

    def each_thread_count(self) -> Iterator[int]:
        for count in self.threads:
            torch.set_num_threads(count)
            yield count

    def slices(self, count: int) -> Tensor:
        found = open_source(slice_source(), image_size=self.geometry.image_size).slices("validation")
        return torch.stack([torch.from_numpy(found[index % len(found)].load()) for index in range(count)])

    def noisy_scan(self) -> tuple[Tensor, Tensor]:
        """One slice and its sinogram, each with a batch axis."""
        x = self.slices(1)
        y = RayTransform(self.geometry)(x)
        return x, y + NOISE * y.max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))

    def timed(self, call: Callable[[], T]) -> tuple[float, T]:
        start, result = self.clock(), call()
        return self.clock() - start, result

    def seconds(self, call: Callable[[], object], warm: bool = True) -> float:
        """The median over about a second of calls. Without `warm`, a slow first call is the only one."""
        first = self.timed(call)[0]
        if first > SLOW and not warm:
            return first
        times = [self.timed(call)[0]]
        while not self.quick and sum(times) < 1 and len(times) < MAX_REPEATS:
            times.append(self.timed(call)[0])
        return statistics.median(times)


def paper_geometry(size: int, views: int) -> FanBeam:
    """The paper's scan, sampled more or less finely."""
    return FanBeam(
        angles=(np.arange(views) + 0.5) * 2 * math.pi / views,
        detectors=2 * size,
        detector_spacing=math.pi / size,
        source_distance=2.0,
        detector_distance=1.0,
        image_size=size,
        pixel_size=2 / size,
    )


def real_data(name: str) -> Path | None:
    """That folder within N2I_REAL_DATA, if there is one."""
    root = os.environ.get("N2I_REAL_DATA")
    return Path(root, name) if root and Path(root, name).is_dir() else None


def slice_source() -> str:
    return str(real_data("walnuts") or "phantoms")


def table(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
    return f"## {title}\n\n{note}\n\n" + "\n".join(lines)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def against(peer: float | None, ours: float) -> str:
    """A peer's time, and how many times ours that is."""
    return "not installed" if peer is None else f"{duration(peer)} ({peer / ours:.1f}×)"


def gap(found: Tensor, expected: Tensor, blur: float = 0.0) -> float:
    """Their relative difference, under a Gaussian of that σ."""
    a, b = (gaussian_filter(x.numpy(), blur) for x in (found, expected))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))
