"""A beam that changes during the scan."""

import h5py
import numpy as np
import pytest

from n2i.scans import read_scan
from tests.scans.corrections.scanner import (
    AXIS,
    BEAM,
    DARK,
    DEGREES,
    TRUTH,
    corrections,
    exposed,
    measured,
    rms,
    rows_of,
    scan_of,
)
from tests.scans.simulation import DISCS, finding, project

TIMES = np.linspace(0, 1, len(DEGREES))[:, None, None]
NOISE = 0.013  # of the line integrals, and a little more


def between_flats(folder, change, beam=BEAM, **options):
    """An NXtomo scan, over which the beam gains the share `change` [column]."""
    flats = [exposed(np.zeros((3, 10, 96)), beam * (1 + time * change), seed=1 + time) for time in (0, 1)]
    frames = [
        np.full((1, 3, 96), DARK),
        flats[0],
        exposed(rows_of(TRUTH), beam * (1 + TIMES * change)),
        flats[1],
    ]
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/data"] = np.concatenate(frames)
        file["entry/instrument/detector/image_key"] = np.repeat([2, 1, 0, 1], [len(part) for part in frames])
        file["entry/sample/rotation_angle"] = np.pad(DEGREES, (11, 10), "edge")
    return read_scan(folder / "scan.nxs", center=AXIS, **options)


@pytest.mark.parametrize(
    "change",
    [-0.2, np.linspace(-0.1, 0.1, 96), 0.1 * np.random.default_rng(0).standard_normal(96)],
    ids=["fades", "moves", "each pixel"],
)
def test_each_view_gets_the_flat_of_its_time(tmp_path, change):
    scan = between_flats(tmp_path, change)
    assert corrections(scan) == {"interpolate_flats"}
    assert rms(scan.sinograms[:] - TRUTH) < NOISE
    off = {"interpolate_flats": False, "flux_normalisation": False, "stripes": False, "nonlinear": False}
    assert rms(between_flats(tmp_path, change, **off).sinograms[:] - TRUTH) > 1.5 * NOISE


@pytest.mark.parametrize("beam", [BEAM, 500])
def test_flats_that_differ_only_by_noise_are_averaged(tmp_path, beam):
    scan = between_flats(tmp_path, 0.0, beam)
    assert not scan.settings["interpolate_flats"]
    assert "agree" in finding(scan, "Flats in time").finding


@pytest.mark.parametrize(
    "strength",
    [1 - 0.2 * TIMES, 1 + 0.05 * np.random.default_rng(0).standard_normal(TIMES.shape), 0.93, 1.3],
    ids=["fades", "flickers", "weaker", "stronger"],
)
def test_the_air_gives_the_flux(tmp_path, strength):
    frames = exposed(rows_of(TRUTH), BEAM * strength)
    scan = scan_of(tmp_path, frames)
    assert corrections(scan) == {"fading"}
    assert rms(scan.sinograms[:] - TRUTH) < NOISE
    np.testing.assert_allclose(
        scan_of(tmp_path, frames, fading=False).sinograms[:], measured(frames), atol=1e-5
    )


@pytest.mark.parametrize(
    "y",
    [
        TRUTH + 0.6,
        project(DEGREES, discs=[(3, 1, 75, 0.01), *DISCS[1:]]),
        project(DEGREES, discs=[*DISCS, (45, 0, 9, 0.02)]),
    ],
    ids=["in a bath", "wider than the detector", "an arm swings out"],
)
def test_an_object_in_the_margins_is_not_taken_for_a_weak_beam(tmp_path, y):
    assert not corrections(scan_of(tmp_path, exposed(rows_of(y))))
