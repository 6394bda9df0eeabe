"""A small scanner that counts photons, to which each test adds a flaw."""

import numpy as np

from n2i.scans import read_scan
from tests.scans.simulation import project, write_exchange

DEGREES = np.arange(120) * 1.5
COLUMNS, AXIS = 96, 47.5
BEAM, DARK = 20_000, 100
SWITCHES = ("zingers", "interpolate_flats", "fading", "nonlinear", "stripes")
TRUTH = project(DEGREES)


def rows_of(sinogram, rows=3):
    return np.repeat(sinogram[None], rows, axis=0)


def balls(rows, seed=0, degrees=DEGREES):
    """Line integrals [row, view, column] of a cylinder with balls in it, so that the rows differ."""
    rng, turn = np.random.default_rng(seed), np.radians(degrees)[:, None]
    y = rows_of(project(degrees, discs=[(0, 0, 42, 0.008)]), rows)
    for _ in range(rows + 10):
        (x, z), height, radius = rng.uniform(-24, 24, 2), rng.uniform(0, rows), rng.uniform(2, 7)
        across = (np.arange(COLUMNS) - AXIS - x * np.cos(turn) - z * np.sin(turn)) ** 2
        y += 0.03 * np.sqrt(
            np.maximum(radius**2 - across - (np.arange(rows)[:, None, None] - height) ** 2, 0)
        )
    return y


def exposed(y, beam=BEAM, seed=0):
    """Frames [view, row, column] of line integrals [row, view, column]."""
    return np.random.default_rng(seed).poisson(beam * np.exp(-y.transpose(1, 0, 2))) + float(DARK)


def measured(frames, beam=BEAM):
    """What a perfect flat makes of them."""
    return -np.log((frames - DARK) / beam).transpose(1, 0, 2).astype(np.float32)


def scan_of(folder, frames, flats=None, beam=BEAM, degrees=DEGREES, darks=None, **options):
    flats = np.full_like(frames[:1], beam + DARK) if flats is None else flats
    darks = np.full_like(frames[:1], DARK) if darks is None else darks
    path = write_exchange(folder / "scan.h5", frames, degrees, flats, darks)
    return read_scan(path, **{"center": AXIS, "roll": 0, **options})


def corrections(scan):
    """Those that are on, once the settings are seen to give the same scan again."""
    np.testing.assert_array_equal(read_scan(scan.path, **scan.settings).sinograms[:], scan.sinograms[:])
    return {name for name in SWITCHES if scan.settings[name]}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
