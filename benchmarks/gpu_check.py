"""What a first hour on a GPU would find out, in under ten minutes and one Markdown file."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import n2i
from benchmarks.cone import scan
from benchmarks.harness import duration, table
from n2i.cli.main import main as command
from n2i.evaluation import doctor
from n2i.physics import backends
from n2i.physics.convert import to_astra, volume_to_astra

TOLERANCE = 1e-3  # of the norm, between a GPU's volume and the CPU's
NOISE = 0.03  # of the largest line integral


def kernels(device: torch.device, quick: bool) -> None:
    """Every back end against the CPU's, and its times"""
    print("```")
    try:
        command(["doctor", *["--quick"] * quick])
    finally:
        print("```")


def speed(device: torch.device, quick: bool) -> None:
    """A cone beam beside ASTRA's CUDA kernels"""
    geometry = scan(24, 13) if quick else scan(512, 751)
    A, x = n2i.RayTransform(geometry), _porous_ball(geometry.image_size).to(device)
    y, rows = A(x), []
    peers = _astra(geometry) if backends.supports("astra", device, "fan") and device.type == "cuda" else {}
    for name, ours, given in ("forward", A, x), ("transpose", A.T, y), ("FDK", A.fbp, y):
        on_host, result = given.cpu(), ours(given).cpu()
        calls = [partial(ours, given), lambda ours=ours, values=on_host: ours(values.to(device)).cpu()]
        difference = []
        if name in peers:
            theirs = volume_to_astra(on_host) if given is x else on_host
            calls.append(partial(peers[name], theirs.numpy()))
            difference = [
                f"{_difference(calls[-1](), result if given is x else volume_to_astra(result)):.1e}"
            ]
        rows.append([name, *(duration(doctor.seconds(call, device)) for call in calls), *difference])
    header = ["Work", "n2i", "n2i, from and to main memory", *["ASTRA, the same", "Difference"] * bool(peers)]
    _print_table(f"{geometry.image_size}³ from {geometry.views} views.", header, rows)


def training(device: torch.device, quick: bool) -> None:
    """A short `lpd_max` on phantoms, beside FBP"""
    sizes = ["--data.image_size=24", "--data.views=32"] if quick else []
    flags = ["--data.source=phantoms", "--data.phantoms=16", "--trainer.logger=false", *sizes]
    flags += [f"--trainer.accelerator={device.type}", "--trainer.devices=1"]
    print("```")
    try:
        limits = [f"--trainer.max_steps={1 if quick else 300}", "--trainer.max_time=00:00:01:00"]
        command(["fit", "--config=lpd_max", *flags, *limits])
        for config in "lpd_max", "fbp":
            command(["test", f"--config={config}", *flags])
    finally:
        print("```")


def volumes(device: torch.device, quick: bool) -> None:
    """A noisy cone-beam scan, by each method"""
    geometry = scan(24, 31) if quick else scan(128, 181)
    truth = _porous_ball(geometry.image_size).numpy()
    y = n2i.RayTransform(geometry)(truth)
    y += NOISE * y.max() * np.random.default_rng(0).standard_normal(y.shape, np.float32)
    methods = {
        "FDK": {"method": "fbp"},
        "shipped weights": {"weights": "general"},
        "learned": {"minutes": 0.01 if quick else 1},
    }
    rows, errors, differences = [], {}, {}
    for name, options in methods.items():
        start, volume = time.perf_counter(), n2i.reconstruct(y, geometry, accelerator=device.type, **options)
        seconds, errors[name] = time.perf_counter() - start, _difference(volume, truth)
        if "minutes" not in options:
            differences[name] = _difference(
                volume, n2i.reconstruct(y, geometry, accelerator="cpu", **options)
            )
        gap = f"{differences[name]:.1e}" if name in differences else ""
        rows.append([name, duration(seconds), f"{errors[name]:.3f}", gap])
    note = f"{geometry.image_size}³ from {geometry.views} views."
    if device.type == "cuda":
        note += f" The device held at most {torch.cuda.max_memory_allocated() / 1e9:.2g} GB."
    _print_table(note, ["Method", "Time", "Relative error", "Difference from the CPU's"], rows)
    if not (differences["FDK"] < TOLERANCE and differences["shipped weights"] < 10 * TOLERANCE):  # TF32
        sys.exit("A volume differs from the CPU's.")
    if not errors["learned"] < errors["FDK"]:
        sys.exit("The learned volume is no better than FDK.")


# Each runs in a process of its own, since a fault can ruin a CUDA context, and for at most so many seconds.
CHECKS = {kernels: 130, speed: 100, training: 160, volumes: 200}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-check.md"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, on the CPU if there is no GPU")
    parser.add_argument("--only", choices=[check.__name__ for check in CHECKS], help="print just this check")
    arguments = parser.parse_args()
    device, description = ([*doctor.devices().items()][1:] or [*doctor.devices().items()])[0]
    if device.type == "cpu" and not arguments.quick:
        sys.exit(f"torch {torch.__version__} finds no GPU. Install a build for yours, or pass --quick.")
    if arguments.only:
        return globals()[arguments.only](device, arguments.quick)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    report, failed = f"# GPU check\n\n{device}: {description}\n", []
    for check, limit in CHECKS.items():
        start = time.perf_counter()
        output, fault = _run(check.__name__, limit, arguments.quick)
        verdict = f"{'FAILED' if fault else 'passed'} after {time.perf_counter() - start:.0f} s"
        print(f"{check.__doc__}: {verdict}", flush=True)
        report += f"\n## {check.__doc__}: {verdict}\n\n{output}" + (f"\n```\n{fault}\n```\n" if fault else "")
        arguments.out.write_text(report, encoding="utf-8")
        failed += [check.__name__] * bool(fault)
    print(f"Results: {arguments.out}")
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)


def _run(name: str, limit: int, quick: bool) -> tuple[str, str]:
    """What the check printed, and what went wrong."""
    line = [sys.executable, "-m", "benchmarks.gpu_check", f"--only={name}", *["--quick"] * quick]
    variables = {"PYTHONPATH": str(Path(__file__).parents[1]), "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"}
    with tempfile.TemporaryDirectory() as folder:
        try:
            done = subprocess.run(
                line, cwd=folder, env=os.environ | variables, capture_output=True, timeout=limit
            )
        except subprocess.TimeoutExpired as late:
            return (late.stdout or b"").decode(errors="replace"), f"It was stopped after {limit} s."
    fault = f"{done.stderr.decode(errors='replace')}Exit status {done.returncode}." if done.returncode else ""
    return done.stdout.decode(errors="replace"), fault


def _astra(geometry: n2i.ConeBeam) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    import astra

    projections, volume = to_astra(geometry)

    def run(algorithm: str, given: np.ndarray) -> np.ndarray:
        is_forward = algorithm == "FP3D_CUDA"
        result = np.zeros(geometry.sinogram_shape if is_forward else geometry.image_shape, np.float32)
        x, y = (given, result) if is_forward else (result, given)
        ids = [astra.data3d.link("-vol", volume, x), astra.data3d.link("-sino", projections, y)]
        keys = ["VolumeDataId" if is_forward else "ReconstructionDataId", "ProjectionDataId"]
        work = astra.algorithm.create(astra.astra_dict(algorithm) | dict(zip(keys, ids, strict=True)))
        astra.algorithm.run(work)
        astra.algorithm.delete(work)
        astra.data3d.delete(ids)
        return result

    names = {"forward": "FP3D_CUDA", "transpose": "BP3D_CUDA", "FDK": "FDK_CUDA"}
    return {name: partial(run, algorithm) for name, algorithm in names.items()}


def _porous_ball(size: int) -> Tensor:
    x = np.linspace(-1, 1, size, dtype=np.float32)
    inside = x**2 + x[:, None] ** 2 + x[:, None, None] ** 2 < 0.5
    pores = gaussian_filter(np.random.default_rng(0).standard_normal([min(size, 128)] * 3), 3) > 0.02
    return torch.from_numpy(inside & ~np.tile(pores, [size // len(pores)] * 3)).float()


def _difference(found: Tensor | np.ndarray, expected: Tensor | np.ndarray) -> float:
    found, expected = torch.as_tensor(found), torch.as_tensor(expected)
    return float((found - expected).norm() / expected.norm())


def _print_table(note: str, header: list[str], rows: list[list[str]]) -> None:
    print(table("", note, header, rows).partition("\n\n")[2])


if __name__ == "__main__":
    main()
