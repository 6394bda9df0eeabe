import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from n2i import ConeBeam, InputError, RayTransform
from n2i.scans import read_scan, reading
from n2i.scans.calibration.axis import radiographs
from n2i.scans.formats import read_raw
from tests.scans.simulation import (
    CONE,
    FAN,
    PARALLEL,
    finding,
    grains,
    project,
    project_volume,
    write_array,
    write_geometry,
)

HALF, SHORT, FULL = np.arange(48) * 3.75, np.arange(56) * 4.0, np.arange(48) * 7.5
BALL = [((0, 0, 0), 22 * np.eye(3), 0.03)]


def write(folder, degrees, beam, objects, sigma=0.02, **detector):
    views = project_volume(objects, degrees, beam, **detector)
    views += np.random.default_rng(0).normal(0, sigma, views.shape)
    return write_array(folder, views.astype(np.float32), degrees, beam)


@pytest.fixture(scope="module")
def rolled_cone(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cone"), FULL, CONE, grains(2), center=38.2, roll=2, source_row=17.3)


@pytest.mark.parametrize(("degrees", "roll", "radius"), [(HALF, 1.5, 30), (-HALF, -4, 60), (FULL, -2, 30)])
def test_a_parallel_beams_views_are_turned_upright(tmp_path, degrees, roll, radius):
    objects = grains(1, radius, count=12)
    scan = read_scan(write(tmp_path, degrees, PARALLEL, objects, 0.005, center=41.3, roll=roll))
    assert scan.settings["roll"] == pytest.approx(roll, rel=0.12)
    assert scan.geometry.center == pytest.approx(41.3, abs=0.25)
    truth, rolled = (
        project_volume(objects, degrees, center=41.3, roll=angle).transpose(1, 0, 2) for angle in (0, roll)
    )
    inner = np.s_[4:-4, :, 3:-3]
    assert np.std((scan.sinograms[:] - truth)[inner]) < 0.6 * np.std((rolled - truth)[inner])
    again = read_scan(scan.path, **scan.settings)
    np.testing.assert_array_equal(again.sinograms, scan.sinograms)


@pytest.mark.parametrize("beam", [PARALLEL, FAN])
def test_an_axis_that_moves_from_row_to_row_is_followed(tmp_path, beam):
    degrees = np.arange(90) * 2.0
    rows = [project(degrees, beam, center=center) for center in np.linspace(48, 52, 64)]
    scan = read_scan(write_array(tmp_path, np.stack(rows, axis=1), degrees, beam))
    truth = project(degrees, beam, center=50)
    assert scan.settings["roll"] == pytest.approx(math.degrees(4 / 63), abs=0.3)
    assert np.std(scan.sinograms[4] - truth) < 0.15 * np.std(rows[4] - truth)


def test_a_cone_keeps_its_roll_and_source_row_in_its_geometry(rolled_cone):
    scan = read_scan(rolled_cone)
    cone = scan.volume_geometry
    assert isinstance(cone, ConeBeam) and cone.sinogram_shape == scan.sinograms.shape
    assert math.degrees(cone.roll) == pytest.approx(2, abs=0.1)
    assert cone.source_row == pytest.approx(17.3, abs=0.7)
    assert cone.center == scan.geometry.center == pytest.approx(38.2, abs=0.1)
    np.testing.assert_array_equal(scan.sinograms[5], np.load(rolled_cone)[:, 5])
    assert read_scan(rolled_cone, **scan.settings).volume_geometry == cone and not scan.warnings


@pytest.mark.parametrize("binning", [{}, {"binning": 2, "row_binning": 3}])
def test_the_volume_geometry_explains_the_views(tmp_path, binning):
    middle, radius, detector = np.array([9, -6, 7]), 12, {"center": 38.2, "roll": 5, "source_row": 17.3}
    path = write(tmp_path, FULL[::4], CONE, [(middle, radius * np.eye(3), 0.03)], 0, **detector)
    scan = read_scan(path, **detector, **binning)
    cone, views = scan.volume_geometry, scan.sinograms[:]
    x = (np.arange(cone.image_size) - (cone.image_size - 1) / 2) * cone.pixel_size
    z = (np.arange(cone.rows) - cone.source_row) * scan.row_spacing
    distance = np.sqrt(
        (x - middle[0]) ** 2 + (-x[:, None] - middle[1]) ** 2 + (z[:, None, None] - middle[2]) ** 2
    )
    volume = torch.tensor(0.03 * np.clip((radius - distance) / cone.pixel_size + 0.5, 0, 1))
    projected = RayTransform(cone, backend="torch")(volume).numpy()
    for axis in (0, 2):  # the shadow's centre in each view, in rows and in columns
        places = np.moveaxis(np.arange(views.shape[axis])[:, None, None], 0, axis)
        ours, theirs = ((y * places).sum((0, 2)) / y.sum((0, 2)) for y in (projected, views))
        np.testing.assert_allclose(ours, theirs, atol=0.08)


def test_large_views_and_tall_pixels_are_measured_in_their_own_units(tmp_path, monkeypatch):
    monkeypatch.setattr(radiographs, "MAX_SIDE", 40)
    views = project_volume(grains(2), FULL, CONE, (96, 80), center=38.2, roll=2, source_row=36.5)
    tall = (views[:, ::2] + views[:, 1::2]) / 2
    settings = read_scan(write_array(tmp_path, tall, FULL, CONE | {"row_spacing": 3.0})).settings
    assert (settings["center"], settings["roll"]) == pytest.approx((38.2, 2), abs=0.15)
    assert settings["source_row"] == pytest.approx(18, abs=1)


def test_an_object_above_the_source_plane_still_gives_the_axis(tmp_path):
    above = [((x, y, 30 + z / 3), axes, value) for (x, y, z), axes, value in grains(1)[2:]]
    scan = read_scan(
        write(tmp_path, FULL, CONE, above, 0.005, center=42.6, source_row=0),
        source_row=0,
        values="line_integrals",
    )
    assert scan.geometry.center == pytest.approx(42.6, abs=0.15)


def test_the_short_scan_of_a_cone_shows_its_roll(tmp_path):
    scan = read_scan(write(tmp_path, SHORT, CONE, grains(2, count=12), center=38.2, roll=-3))
    assert scan.settings["roll"] == pytest.approx(-3, abs=0.5)
    assert scan.settings["source_row"] == 23.5 and "--source_row" in finding(scan, "Cone beam").finding


@pytest.mark.parametrize(
    ("degrees", "beam", "objects", "sigma"),
    [
        (HALF, PARALLEL, grains(3, count=8), 0.1),
        (HALF[::2], PARALLEL, grains(4, count=1)[1:2], 0),  # only a rod, which leans
        (HALF[:30], PARALLEL, grains(5, count=8), 0.01),
        (SHORT, CONE, grains(6, count=8), 0),
        (FULL, CONE, grains(7, count=8), 0),
        (FULL, CONE, BALL, 0.02),
        (FULL, CONE, [], 0.02),
    ],
)
def test_an_upright_scan_is_left_exactly_as_it_is(tmp_path, degrees, beam, objects, sigma):
    path = write(tmp_path, degrees, beam, objects, sigma, center=41.3)
    scan = read_scan(path, values="line_integrals", stripes=False)
    assert scan.settings["roll"] == 0 and scan.settings["source_row"] in (None, 23.5)
    np.testing.assert_array_equal(scan.sinograms[7], np.load(path)[:, 7])


def test_the_user_wins_over_the_file_and_the_file_over_the_views(rolled_cone, tmp_path):
    described = write_geometry(tmp_path, CONE, FULL.tolist(), roll=0.5, source_row=20)
    stated = read_scan(rolled_cone, geometry=described)
    assert (stated.settings["roll"], stated.settings["source_row"]) == pytest.approx((0.5, 20))
    given = read_scan(rolled_cone, geometry=described, roll=0, source_row=30.5)
    assert (given.volume_geometry.roll, given.volume_geometry.source_row) == (0, 30.5)
    assert finding(given, "Tilt").origin == finding(given, "Cone beam").origin == "given"


@pytest.mark.parametrize(("center", "roll", "stale"), [(38.5, 2.2, False), (41.0, -2.0, True)])
def test_a_scanners_own_values_yield_only_to_views_that_clearly_differ(
    rolled_cone, monkeypatch, center, roll, stale
):
    def from_a_scanner(*arguments):
        raw = read_raw(*arguments)
        raw.setup = replace(raw.setup, origin="read", center=center, roll=math.radians(roll))
        return raw

    monkeypatch.setattr(reading, "read_raw", from_a_scanner)
    scan = read_scan(rolled_cone)
    expected = (38.2, 2) if stale else (center, roll)
    assert (scan.settings["center"], scan.settings["roll"]) == pytest.approx(expected, abs=0.15)
    assert ["--center 41" in text or "--roll -2" in text for text in scan.warnings] == [True, True] * stale


@pytest.mark.parametrize(
    "given", [{"roll": 60}, {"roll": "1"}, {"source_row": math.nan}, {"source_row": 1}, {"row_binning": 2}]
)
def test_what_cannot_be_is_refused_by_its_flag(tmp_path, given):
    with pytest.raises(InputError, match=f"--{next(iter(given))}"):
        read_scan(write_array(tmp_path, project()), **given)
