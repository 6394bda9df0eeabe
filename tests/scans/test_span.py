import numpy as np
import pytest

from n2i import InputError
from n2i.scans import read_scan
from n2i.scans.calibration.axis.span import other_span
from tests.scans.simulation import (
    DISCS,
    FAN,
    PARALLEL,
    WIDE,
    finding,
    noisy,
    project,
    write_array,
    write_exchange,
)

ROUND = [(9, -7, 25, 0.02)]
CENTRED = [(0, 0, 30, 0.02)]
MIRRORED = [(0, 2, 33, 0.02), (12, 9, 6, 0.03), (-12, 9, 6, 0.03), (0, -18, 4, 0.04)]


def spokes(count):
    turns = 0.3 + np.arange(count) * 2 * np.pi / count
    return [(0, 0, 32, 0.02), *((20 * np.cos(turn), 20 * np.sin(turn), 6, 0.03) for turn in turns)]


def measured(degrees, beam, discs, center=45.3, sigma=0.01):
    return noisy(project(degrees, beam, center=center, discs=discs), sigma)


def without_angles(folder, sinogram, beam):
    np.save(folder / "scan.npy", sinogram)
    return read_scan(folder / "scan.npy", geometry=beam)


@pytest.mark.parametrize(
    ("degrees", "beam", "discs", "center", "error"),
    [
        (np.arange(90) * 2, PARALLEL, DISCS, 45.3, 0),
        (np.linspace(0, 180, 61), PARALLEL, MIRRORED, 50, 0),
        (np.arange(200) * 1.8, PARALLEL, MIRRORED, 45.3, 0),
        (np.linspace(0, 360, 91), PARALLEL, WIDE, 12.4, 0),
        (np.arange(90) * -4, FAN, DISCS, 45.3, 0),
        (np.linspace(0, 230, 100), FAN, DISCS, 45.3, 1),
        (np.linspace(0, 300, 100), PARALLEL, WIDE, 52, 1),
    ],
)
def test_absent_angles_are_measured(tmp_path, degrees, beam, discs, center, error):
    scan = without_angles(tmp_path, measured(degrees, beam, discs, center), beam)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), degrees, atol=error + 1e-9)
    assert scan.geometry.center == pytest.approx(center, abs=0.3)
    assert finding(scan, "Angles").origin == "measured"
    assert read_scan(scan.path, **scan.settings).geometry == scan.geometry


@pytest.mark.parametrize(
    ("degrees", "discs"),
    [
        (np.arange(60) * 2, DISCS),
        (np.arange(60) * 3, CENTRED),
        (np.linspace(-60, 60, 60), MIRRORED),
        (np.arange(60) * 3, spokes(4)),  # as a full turn of two spokes looks
        (np.arange(8) * 45, DISCS),
    ],
)
def test_absent_angles_that_the_views_leave_open_are_refused(tmp_path, degrees, discs):
    with pytest.raises(InputError, match=r"angles are not stated.*--geometry"):
        without_angles(tmp_path, measured(degrees, PARALLEL, discs), PARALLEL)


def test_a_format_with_usual_angles_falls_back_on_them_with_a_warning(tmp_path):
    sinogram = measured(np.arange(60) * 3, PARALLEL, CENTRED)
    scan = read_scan(write_exchange(tmp_path / "scan.h5", sinogram[:, None], theta=None))
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), np.linspace(0, 180, 60))
    assert len(scan.warnings) == 1 and "0° to 180°" in scan.warnings[0]


@pytest.mark.parametrize(
    ("degrees", "factor", "beam", "discs", "words"),
    [
        (np.arange(120) * 3, 0.5, PARALLEL, DISCS, "full turn of 360°"),
        (np.arange(120) * 3, 0.5, PARALLEL, MIRRORED, "last: 357"),
        (np.arange(120) * 3, 0.5, FAN, ROUND, "full turn"),
        (np.arange(90) * 2, 2, PARALLEL, DISCS, "half turn of 180°"),
        (np.arange(90) * 2, 0.5, PARALLEL, DISCS, "half turn"),
        (np.linspace(0, 330, 100), 360 / 330, FAN, WIDE, "a span of 3"),
    ],
)
def test_contradicted_angles_are_warned_of_and_kept(tmp_path, degrees, factor, beam, discs, words):
    scan = read_scan(write_array(tmp_path, measured(degrees, beam, discs), degrees * factor, beam))
    assert len(scan.warnings) == 1 and words in scan.warnings[0]
    np.testing.assert_allclose(np.abs(np.degrees(scan.geometry.angles)), degrees * factor)


@pytest.mark.parametrize("discs", [DISCS, ROUND, CENTRED, MIRRORED, WIDE, spokes(2), spokes(3), spokes(4)])
def test_true_angles_are_never_doubted(discs):
    rng = np.random.default_rng(0)
    for span in 60, 90, 150, 180, 180, 220, 360:
        beam, views = rng.choice([PARALLEL, FAN]), rng.choice([18, 45, 120])
        degrees = rng.choice([0, -span / 2, rng.uniform(0, 360)]) + np.arange(views) * span / views
        sinogram = measured(degrees, beam, discs, rng.uniform(43, 52), rng.choice([0, 0.05]))
        sinogram += rng.choice([0, 0.1]) * np.linspace(-1, 1, 96) ** 3  # a flawed flat field
        assert other_span(sinogram, np.radians(degrees), 1 / beam.get("source_distance", np.inf)) is None
