"""Time and memory as the scan grows."""

import multiprocessing
import re
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

from benchmarks import peers
from benchmarks.harness import Setup, against, duration, paper_geometry, table
from benchmarks.operators import pair
from benchmarks.training import trainer
from n2i import RayTransform
from n2i.networks import LearnedPrimalDual

LARGEST_FOR_ASTRA = 512  # the next size takes it most of a minute

Work = Callable[[int, int], None]
"""Something done for an image size and a number of views."""


def growth(setup: Setup) -> str:
    _operators(16, 32)  # loads the kernels, so that a large size need run only once
    rows = []
    for size in (16, 32) if setup.quick else (128, 256, 512, 1024, 2048):
        geometry = paper_geometry(size, 2 * size)
        A, x, y = RayTransform(geometry), torch.rand(1, size, size), torch.rand(geometry.sinogram_shape)
        ours, fbp = (setup.seconds(call, warm=False) for call in (partial(pair, A, x), partial(A.fbp, y)))
        astra = "not run"
        if size <= LARGEST_FOR_ASTRA:
            astra = against(setup.seconds(peers.astra_pair(geometry, x), warm=False), ours)
        each = ours / (geometry.views * size**2)
        rows.append(
            [f"{size}²", geometry.views, duration(ours), f"{each * 1e9:.2f} ns", astra, duration(fbp)]
        )
    note = f"One slice, with twice as many views and columns as pixels across. Threads: {setup.threads[0]}."
    header = ["Image", "Views", "Forward + transpose", "Per pixel and view", "ASTRA", "FBP"]
    return table("Growth", note, header, rows)


def memory(setup: Setup) -> str:
    sizes = [(32, 64)] if setup.quick else [(248, 512), (2048, 3600)]
    return _memory_table("Peak memory of forward, transpose and FBP", _operators, sizes, setup)


def lpd_memory(setup: Setup) -> str:
    sizes = [(32, 64) if setup.quick else (1024, 1440)]
    return _memory_table("Peak memory of one N2I-LPD max step, recomputing", _lpd_step, sizes, setup)


def _operators(size: int, views: int) -> None:
    A = RayTransform(paper_geometry(size, views))
    y = A(torch.rand(size, size))
    A.T(y)
    A.fbp(y)


def _lpd_step(size: int, views: int) -> None:
    A = RayTransform(paper_geometry(size, views), weighting="odl")
    network = LearnedPrimalDual(channels=32, layers=4, iterations=10, recompute=True)
    trainer(network, A(torch.rand(1, size, size)), A)()


def _memory_table(title: str, work: Work, sizes: list[tuple[int, int]], setup: Setup) -> str:
    rows = []
    for size, views in sizes:
        before, peak, seconds = in_new_process(setup, partial(work, 16, 32), partial(work, size, views))
        rows.append(
            [f"{size}²", f"{views} × {2 * size}", _gigabytes(peak), _gigabytes(before), duration(seconds)]
        )
    note = f"Resident memory of a fresh process. Threads: {setup.threads[0]}."
    return table(title, note, ["Image", "Sinogram", "Peak", "Of which libraries", "Time"], rows)


def in_new_process(
    setup: Setup, warm_up: Callable[[], object], work: Callable[[], object]
) -> tuple[int, int, float]:
    """Its peak bytes before the work and after it, and the work's seconds."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, setup, warm_up, work).result()


def _measure(
    setup: Setup, warm_up: Callable[[], object], work: Callable[[], object]
) -> tuple[int, int, float]:
    torch.set_num_threads(setup.threads[0])
    warm_up()
    before, (seconds, _) = _peak_bytes(), setup.timed(work)
    return before, _peak_bytes(), seconds


def _peak_bytes() -> int:
    # On Linux, getrusage would report the parent's peak if that is higher.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _gigabytes(count: int) -> str:
    return f"{count / 1e9:.2f} GB"
