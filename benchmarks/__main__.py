"""Run the benchmarks and print Markdown tables."""

import argparse
import platform
import re
import time
from importlib.metadata import version
from pathlib import Path

import numba
import torch

from benchmarks import (
    cone,
    exposure,
    fast,
    gpu,
    inference,
    operators,
    peak,
    scaling,
    shared,
    specks,
    startup,
    training,
    trajectories,
    tv,
    values,
    volumes,
    whole,
)
from benchmarks.harness import Setup, slice_source
from n2i.passes.heap import keep_freed_memory

DEFAULT = {
    "projector": operators.projector,
    "fbp": operators.fbp,
    "cone": cone.beside_rtk,
    "trajectories": trajectories.projectors,
    "fourier": fast.fourier,
    "fdk": fast.hierarchical,
    "training": training.step,
    "inference": inference.per_slice,
    "tv": tv.convergence,
    "growth": scaling.growth,
    "memory": scaling.memory,
    "peak": peak.shares,
    "startup": startup.times,
    "gpu": gpu.on_device,
    "launches": gpu.launches,
    "general": volumes.untrained,
}
LONG = {
    "lpd-memory": scaling.lpd_memory,
    "cone-growth": cone.growth,
    "fdk-growth": fast.growth,
    "helix-length": trajectories.length,
    "shared": shared.slowdown,
    "volumes": volumes.trained,
    "scintillator": volumes.scintillator,
    "specks": specks.recovery,
    "exposure": exposure.factors,
    "values": values.measured,
    "wide-scan": whole.wide,
    "wide-weights": whole.wide_weights,
    "large-fbp": whole.large_fbp,
    "large-learned": whole.large_learned,
}
SECTIONS = DEFAULT | LONG


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, epilog="example: python -m benchmarks projector fbp"
    )
    parser.add_argument(
        "sections", nargs="*", help=f"by default {', '.join(DEFAULT)}; longer: {', '.join(LONG)}"
    )
    parser.add_argument("--threads", type=int, nargs="+", default=[2, 1], help="thread counts (default: 2 1)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that all of it runs")
    parser.add_argument(
        "--processor-time",
        action="store_true",
        help="on one thread, and by the process's own clock: for ratios on a machine that others use too",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    threads = tuple(dict.fromkeys(max(1, min(count, cores)) for count in arguments.threads))
    setup = Setup(threads, arguments.quick)
    if arguments.processor_time:
        setup = Setup((1,), arguments.quick, time.process_time)
    keep_freed_memory()  # as the commands do; the peers get it too
    start = time.perf_counter()
    print(_header(arguments.quick))
    for name in arguments.sections or DEFAULT:
        torch.set_num_threads(setup.threads[0])
        print(f"\n{SECTIONS[name](setup)}", flush=True)
    print(f"\nAll this took {time.perf_counter() - start:.0f} s.")


def _header(quick: bool) -> str:
    description = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", description.read_text()) if description.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "astra-toolbox", "odl"))
    return (
        f"# Benchmarks\n\n{model[1] if model else platform.machine()}, "
        f"{torch.backends.cpu.get_cpu_capability()}; Python {platform.python_version()}, {versions}.\n"
        f"Slices: {slice_source()}. Times are medians after a warm-up; slow calls run once."
        + ("\n\n**A quick run on tiny sizes: these figures mean nothing.**" if quick else "")
    )


if __name__ == "__main__":
    main()
