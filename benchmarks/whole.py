"""`n2i reconstruct` as a whole process, on generated scans of real size. They take up to 8 GB of disk."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.harness import Setup, against, table

COLUMNS, VIEWS = 1024, 1501
PHOTONS, DENSEST = 2000, 1.5
SOURCE = 4.0  # of the cone, in widths
BALLS = 60
NOISE_FRAMES = 3  # of noise are drawn; each view takes a piece from a random place in them


def wide(setup: Setup) -> str:
    runs = [["--method=fbp"], ["--weights=general"], [f"--minutes={0.01 if setup.quick else 2}"]]
    return _measured(setup, "parallel", (VIEWS, 96, COLUMNS), runs)


def wide_weights(setup: Setup) -> str:
    return _measured(setup, "parallel", (3001, 32, 2048), [["--weights=general"]])


def large_fbp(setup: Setup) -> str:
    return _measured(setup, "cone", (VIEWS, COLUMNS, COLUMNS), [["--method=fbp"]])


def large_learned(setup: Setup) -> str:
    return _measured(setup, "cone", (VIEWS, COLUMNS, COLUMNS), [[f"--minutes={0.01 if setup.quick else 10}"]])


def write_scan(folder: Path, beam: str, shape: tuple[int, int, int]) -> list[str]:
    """Counts [view, row, column] behind a rod with balls and holes in it. Returns the command's arguments."""
    views, rows, columns = shape
    rng, source = np.random.default_rng(0), (SOURCE if beam == "cone" else 1e3) * columns
    angles = np.arange(views) * (2 if beam == "cone" else 1) * math.pi / views
    u, v = (np.arange(n, dtype="f4") - (n - 1) / 2 for n in (columns, rows))
    lengths = np.sqrt(1 + (u**2 + v[:, None] ** 2) / np.float32(source) ** 2)
    slant = np.sqrt(1 + (u / np.float32(source)) ** 2)
    rod = 2 * np.sqrt(((0.45 * columns) ** 2 - (u / slant) ** 2).clip(0)) * lengths / slant
    balls = rng.uniform(-1, 1, (BALLS, 3)) * (0.26 * columns, 0.26 * columns, 0.45 * rows)
    radii, contrasts = rng.uniform(0.004, 0.04, BALLS) * columns, rng.choice([-1, 1], BALLS)
    noise = rng.standard_normal(NOISE_FRAMES * COLUMNS**2, np.float32)
    with h5py.File(folder / "scan.h5", "w") as file:
        data = file.create_dataset("exchange/data", shape, "u2", chunks=(1, rows, columns))
        for view, angle in enumerate(angles):
            y = rod.copy()
            for ball in zip(*_turned(balls, angle), balls[:, 2], radii, contrasts, strict=True):
                _add_ball(y, source, *ball)
            expected = PHOTONS * np.exp(y * np.float32(-DENSEST / (0.9 * columns)))
            first = rng.integers(len(noise) - y.size)
            data[view] = (
                expected + np.sqrt(expected) * noise[first : first + y.size].reshape(y.shape) + 0.5
            ).astype("u2")
        file["exchange/data_white"] = np.full((1, rows, columns), PHOTONS, "u2")
        file["exchange/theta"] = np.degrees(angles)
    cone = f"source_distance: {source}\ndetector_distance: {source}\ndetector_spacing: 2\n"
    (folder / "geometry.yaml").write_text(f"beam: {beam}\n" + cone * (beam == "cone"))
    return [str(folder / "scan.h5"), f"--geometry={folder / 'geometry.yaml'}"]


def _add_ball(y: np.ndarray, source: float, *ball: float) -> None:
    """Its chords, on a detector through the axis."""
    across, depth, height, radius, contrast = ball
    depth += source
    v, u = (np.arange(n) - (n - 1) / 2 for n in y.shape)
    i, j = (np.abs(x - at * source / depth) < 1.3 * radius + 1 for x, at in ((v, height), (u, across)))
    u, v = u[j], v[i, None]
    along = (across * u + height * v + depth * source) ** 2 / (u**2 + v**2 + source**2)
    y[np.ix_(i, j)] += 2 * contrast * np.sqrt((radius**2 - across**2 - depth**2 - height**2 + along).clip(0))


def _turned(points: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * angle)
    return turned.real, turned.imag


def _measured(setup: Setup, beam: str, shape: tuple[int, int, int], runs: list[list[str]]) -> str:
    shape, lines, earlier = (45, 24, 32) if setup.quick else shape, [], os.environ.get("N2I_EARLIER")
    with tempfile.TemporaryDirectory() as name:
        scan, out = write_scan(Path(name), beam, shape), Path(name, "out")
        for flags in runs:
            arguments = [*scan, *flags, f"--threads={setup.threads[0]}"]
            seconds, gigabytes = _command(arguments, out, Path(__file__).parents[1])
            peer = against(_command(arguments, out, Path(earlier))[0], seconds) if earlier else "not given"
            lines.append([f"`{' '.join(flags)}`", f"{seconds:.0f} s", f"{gigabytes:.1f} GB", peer])
    note = "{} views of {} × {} pixels in HDF5, ".format(*shape) + (
        f"{beam} beam, with the default 4 GB to work in. N2I_EARLIER names a checkout to compare with."
    )
    return table("The whole command", note, ["Flags", "Time", "Peak memory", "The earlier checkout"], lines)


def _command(arguments: list[str], out: Path, checkout: Path) -> tuple[float, float]:
    """Its seconds and its gigabytes."""
    command = [sys.executable, "-m", "n2i", "reconstruct", *arguments, f"--out={out}"]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr, cwd=checkout).pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"{' '.join(command)} failed in {checkout}.")
    shutil.rmtree(out)
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
