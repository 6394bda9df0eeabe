import numpy as np
import pytest

from n2i import InputError
from n2i.scans import read_scan
from tests.scans.simulation import (
    AIR,
    DEGREES,
    DISCS,
    FAN,
    PARALLEL,
    WIDE,
    counts,
    finding,
    noisy,
    project,
    write_array,
    write_exchange,
)

TRUTH = project()
DENSE = np.arange(180) * 2.0


@pytest.mark.parametrize(
    ("values", "stored", "truth"),
    [
        ("counts", AIR * np.exp(-TRUTH), TRUTH),
        ("counts", 3.7 * np.exp(-TRUTH), TRUTH),
        ("transmission", np.exp(-TRUTH), TRUTH),
        ("transmission", np.exp(-TRUTH / 50), TRUTH / 50),
        ("line_integrals", TRUTH / 50, TRUTH / 50),
        ("line_integrals", TRUTH * 100, TRUTH * 100),
        ("line_integrals", project(discs=WIDE), project(discs=WIDE)),
    ],
)
def test_the_kind_of_values_is_recognised(tmp_path, values, stored, truth):
    scan = read_scan(write_array(tmp_path, stored))
    assert scan.settings["values"] == values
    np.testing.assert_allclose(scan.sinograms[0], truth, atol=1e-4)


@pytest.mark.parametrize(
    ("stored", "flat"), [(TRUTH, AIR), (np.exp(-TRUTH), AIR), (TRUTH, 1), (AIR * np.exp(-TRUTH), 1)]
)
def test_a_leftover_flat_is_not_applied(tmp_path, stored, flat):
    scan = read_scan(write_exchange(tmp_path / "scan.h5", stored[:, None], flat=np.full((1, 1, 96), flat)))
    for one in (scan, read_scan(scan.path, **scan.settings)):
        np.testing.assert_allclose(one.sinograms[0], TRUTH, atol=1e-4)


def test_values_that_could_be_either_ask(tmp_path):
    path = write_array(tmp_path, 100 * project(discs=WIDE))
    with pytest.raises(InputError, match="--values"):
        read_scan(path)
    assert read_scan(path, values="line_integrals").truncated


def test_the_air_level_follows_a_drifting_source(tmp_path):
    scan = read_scan(write_array(tmp_path, counts(TRUTH) * np.linspace(1, 0.8, 60)[:, None, None]))
    np.testing.assert_allclose(scan.sinograms[0], TRUTH, atol=1e-4)
    assert not scan.truncated


def test_air_is_taken_only_from_the_margin_that_sees_it(tmp_path):
    truth = project(DEGREES / 2, center=70)
    scan = read_scan(write_array(tmp_path, counts(truth), DEGREES / 2))
    np.testing.assert_allclose(scan.sinograms[0], truth, atol=1e-4)
    assert scan.truncated


def test_margins_that_are_not_air_are_not_taken_for_it(tmp_path):
    truth = project(discs=WIDE)
    path = write_array(tmp_path, counts(truth))
    scan = read_scan(path)
    assert scan.truncated and "--air" in finding(scan, "Air level").finding
    assert np.ptp(scan.sinograms[0] - truth) < 1e-4
    np.testing.assert_allclose(read_scan(path, air=AIR).sinograms[0], truth, atol=1e-4)


@pytest.mark.parametrize("flats", [True, False])
def test_dead_pixels_take_their_neighbours_values(tmp_path, flats):
    data, flat = counts(noisy(TRUTH, 0.002)) + 100, np.full((1, 3, 96), AIR + 100.0)
    data[:, :, 40], flat[:, :, 40] = 100, 100
    data[:, :, 55], data[7, 0, 30], data[8, 0, 31], data[9, 0, 50] = 65535, 0, -5, np.inf
    path = write_exchange(
        tmp_path / "scan.h5", data, flat=flat if flats else None, dark=np.full((1, 3, 96), 100)
    )
    scan = read_scan(path)
    assert np.abs(scan.sinograms[0] - TRUTH).max() < 0.12
    assert "interpolated" in finding(scan, "Dead pixels").finding


def test_nan_is_an_error_unless_it_is_to_be_filled(tmp_path):
    stored = TRUTH.copy()
    stored[4, 50] = np.nan
    path = write_array(tmp_path, stored)
    with pytest.raises(InputError, match=r"NaN, first in view 4, column 50.*--fill_nan"):
        read_scan(path)
    np.testing.assert_allclose(read_scan(path, fill_nan=True).sinograms[0], TRUTH, atol=0.1)


def test_a_blank_view_is_left_out_with_its_angle(tmp_path):
    stored = counts(TRUTH)
    stored[11] = 0
    scan = read_scan(write_array(tmp_path, stored))
    np.testing.assert_allclose(scan.sinograms[0], np.delete(TRUTH, 11, axis=0), atol=1e-4)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), np.delete(DEGREES, 11))


@pytest.mark.parametrize("center", [41.3, 52.75])
@pytest.mark.parametrize(
    ("beam", "degrees", "discs", "sigma"),
    [
        (PARALLEL, np.arange(180), DISCS, 0.1),
        (PARALLEL, np.linspace(90, -90, 31), DISCS, 0.01),
        (PARALLEL, np.arange(30) * 6, DISCS, 0.01),
        (PARALLEL, np.arange(180), WIDE, 0.01),
        (PARALLEL, np.arange(150) * 137.508, DISCS, 0.05),
        (PARALLEL, np.arange(120), DISCS, 0.005),
        (FAN, np.linspace(0, 360, 25), DISCS, 0.05),
        (FAN, -DENSE, WIDE, 0.02),
        (FAN, np.arange(110) * 2, DISCS, 0.05),
        (FAN, np.arange(90) * 2, DISCS, 0.01),
    ],
)
def test_the_axis_is_found_within_half_a_column(tmp_path, beam, degrees, discs, sigma, center):
    sinogram = noisy(project(degrees, beam, center=center, discs=discs), sigma)
    scan = read_scan(write_array(tmp_path, sinogram, degrees, beam))
    assert scan.geometry.center == pytest.approx(center, abs=0.5)
    assert scan.settings["direction"] == "as_listed"
    assert scan.truncated == (discs is WIDE)
    assert not scan.settings["stripes"]


@pytest.mark.parametrize("degrees", [DEGREES, DEGREES / 2, DEGREES / 8])
def test_noise_alone_settles_no_axis(tmp_path, degrees):
    scan = read_scan(write_array(tmp_path, noisy(0 * TRUTH), degrees), values="line_integrals")
    assert scan.geometry.center == 47.5
    assert "--center" in finding(scan, "Axis").finding


def test_a_fan_that_turned_the_other_way_is_noticed(tmp_path):
    path = write_array(tmp_path, noisy(project(-DEGREES, FAN, center=45)), DEGREES, FAN)
    scan = read_scan(path)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), -DEGREES)
    assert scan.geometry.center == pytest.approx(45, abs=0.2)
    np.testing.assert_allclose(np.degrees(read_scan(path, direction="as_listed").geometry.angles), DEGREES)


@pytest.mark.parametrize("every_column", [True, False])
def test_stripes_are_removed_without_mixing_views(tmp_path, every_column):
    discs = [(4 * x, 4 * y, 4 * radius, attenuation / 4) for x, y, radius, attenuation in DISCS]
    clean, stripes = noisy(project(DENSE, columns=384, discs=discs)), np.zeros(384)
    stripes[[30, 101, 102, 170, 260]] = 0.1, -0.15, -0.15, 0.2, 0.1
    stripes = noisy(0 * stripes, 0.04) if every_column else stripes
    scan = read_scan(write_array(tmp_path, clean + stripes, DENSE))
    left = scan.sinograms[0] - clean
    assert np.mean(left**2) < 0.35 * np.mean(stripes**2)
    assert np.ptp(left, axis=0).max() < 1e-5


def test_a_centred_tube_is_not_taken_for_stripes(tmp_path):
    sinogram = noisy(project(discs=[(0, 0, 30, 0.1), (0, 0, 28, -0.1), (0, 0, 1.5, 0.3)]))
    np.testing.assert_allclose(read_scan(write_array(tmp_path, sinogram)).sinograms[0], sinogram, atol=1e-6)


def test_binning_keeps_the_rays_and_the_files_columns(tmp_path):
    scan = read_scan(
        write_array(tmp_path, project(beam=FAN, columns=97, center=44), beam=FAN), binning=2, center=44
    )
    geometry = scan.geometry
    expected = project(
        beam=FAN | {"detector_spacing": geometry.detector_spacing}, columns=48, center=geometry.center
    )
    assert np.abs(scan.sinograms[0] - expected).mean() < 1e-3
    assert (scan.settings["center"], geometry.pixel_size, geometry.image_size) == (44, 2, 48)


def test_the_grid_of_a_very_wide_fan_stops_short_of_the_source(tmp_path):
    beam = {"beam": "fan", "source_distance": 45.0, "detector_distance": 0.0, "detector_spacing": 1.0}
    geometry = read_scan(write_array(tmp_path, project(beam=beam, discs=DISCS[1:]), beam=beam)).geometry
    assert geometry.half_width == pytest.approx(geometry.scanned_radius, abs=1)
