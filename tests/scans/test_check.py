"""Does the geometry explain the views, and if not, what does?"""

import math

import numpy as np
import pytest

from n2i import FanBeam, InputError
from n2i.scans import read_scan
from n2i.scans.calibration.check.small_copy import SmallCopy
from tests.scans.simulation import (
    CONE,
    DISCS,
    FAN,
    PARALLEL,
    WIDE,
    finding,
    grains,
    noisy,
    project,
    project_volume,
    write_array,
    write_exchange,
    write_geometry,
    write_tiffs,
)

HALF, FULL = np.arange(60) * 3.0, np.arange(60) * 6.0
LOGGED = {"values": "line_integrals", "stripes": False}


def exchange(folder, sinogram, degrees):
    return write_exchange(folder / "scan.h5", noisy(sinogram)[:, None], degrees)


def shaken(degrees, shifts, beam=PARALLEL, discs=DISCS):
    return np.concatenate(
        [
            project([angle], beam, center=46 + by, discs=discs)
            for angle, by in zip(degrees, shifts, strict=True)
        ]
    )


def without_orbit(shifts, degrees):
    """What moves neither the axis nor the object as a whole."""
    orbit = np.stack([degrees**0, np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=1)
    return shifts - orbit @ np.linalg.lstsq(orbit, shifts)[0]


@pytest.mark.parametrize("degrees", [FULL, FULL * 0.6, np.arange(60) * 137.5 % 360])
def test_the_small_copy_explains_only_views_that_an_object_can_give(degrees):
    rays = {name: length for name, length in FAN.items() if name != "beam"}
    right = FanBeam(angles=np.radians(degrees), detectors=96, center=45, image_size=1, pixel_size=1, **rays)
    y = noisy(project(degrees, FAN, center=45))
    own, *others = (
        SmallCopy(geometry, (True, True)).misfit(y)
        for geometry in (right, right.replace(center=46), right.replace(angles=-right.angles))
    )
    assert own.total < 1.3 * own.noise
    assert all(own.beats(other, "total") for other in others)


@pytest.mark.parametrize(("beam", "degrees"), [(PARALLEL, HALF), (FAN, FULL)])
def test_a_wrong_center_stands_with_a_warning(tmp_path, beam, degrees):
    path = write_array(tmp_path, noisy(project(degrees, beam, center=45.3)), degrees, beam)
    right, wrong = (read_scan(path, center=center) for center in (45.5, 49))
    assert not right.warnings and wrong.geometry.center == 49
    assert len(wrong.warnings) == 1 and "--center 45." in wrong.warnings[0]
    assert wrong.residuals.by_view.mean() > 3 * right.residuals.by_view.mean()


@pytest.mark.parametrize(("discs", "degrees"), [(DISCS, np.arange(180.0)), (WIDE, np.arange(180) * 2.0)])
def test_the_axis_is_found_at_a_hundred_photons(tmp_path, discs, degrees):
    light = 100 * np.exp(-project(degrees, center=52.4, discs=discs))
    for seed in range(2):
        counts = np.random.default_rng(seed).poisson(light[:, None], (180, 3, 96))
        scan = read_scan(write_exchange(tmp_path / "scan.h5", counts, degrees, np.full((1, 3, 96), 100)))
        assert scan.geometry.center == pytest.approx(52.4, abs=0.7)
        assert scan.settings["shifts"] is None and not scan.warnings


def test_a_direction_that_the_views_leave_open_is_the_formats_and_is_not_confirmed(tmp_path):
    (tmp_path / "part.xtekct").write_text(
        "[XTekCT]\nName=part\nSrcToObject=150\nSrcToDetector=225\nDetectorPixelsX=96\nDetectorPixelsY=1\n"
        "DetectorPixelSizeX=1.5\nProjections=60\nAngularStep=6\n"
    )
    for discs, origin, sign in ([(0, 0, 30, 0.02)], "assumed", -1), (DISCS, "measured", 1):
        write_tiffs(tmp_path, noisy(project(FULL, FAN, discs=discs))[:, None], "part_{:04}.tif", 1)
        scan = read_scan(tmp_path, **LOGGED)
        np.testing.assert_allclose(np.degrees(scan.geometry.angles), sign * FULL)
        assert finding(scan, "Direction").origin == origin and not scan.warnings
        assert read_scan(tmp_path, **scan.settings).geometry == scan.geometry
    assert "other one" in read_scan(tmp_path, direction="reversed", **LOGGED).warnings[0]


@pytest.mark.parametrize(
    ("true", "listed"),
    [
        (FULL, HALF),
        (HALF, np.random.default_rng(0).permutation(HALF)),
        (np.arange(60) * 111.24612 % 180, HALF),
        (np.arange(90) * 15.1, np.radians(np.arange(90) * 15.1)),
        (np.arange(90) * 7.9, np.arange(90) * 3.95),
        (np.r_[HALF[::2], HALF[1::2]], HALF),
        (HALF[sorted(range(60), key=str)], HALF),
    ],
    ids=["range", "order", "golden", "radians", "two turns", "interlaced", "as text"],
)
@pytest.mark.filterwarnings("error")
def test_a_files_wrong_angles_yield_to_those_that_explain_the_views(tmp_path, true, listed):
    scan = read_scan(exchange(tmp_path, project(true, center=45.3), listed))
    for one in scan, read_scan(scan.path, **scan.settings):
        np.testing.assert_allclose(np.exp(1j * one.geometry.angles), np.exp(1j * np.radians(true)), atol=1e-3)
    assert scan.geometry.center == pytest.approx(45.3, abs=0.3) and scan.settings["shifts"] is None


def test_two_turns_without_angles_are_not_taken_for_less_than_one(tmp_path):
    np.save(tmp_path / "scan.npy", noisy(project(np.arange(150) * 5.0, center=45.3)))
    scan = read_scan(tmp_path / "scan.npy", geometry=PARALLEL)
    assert np.degrees(np.ptp(scan.geometry.angles)) == pytest.approx(745, abs=3)


@pytest.mark.parametrize("are_gaps", [True, False])
def test_the_views_decide_between_gaps_and_even_steps(tmp_path, are_gaps):
    numbers = np.r_[:20, 35:75]
    true = 177 * numbers / 74 if are_gaps else HALF
    for number, view in zip(numbers, noisy(project(true)), strict=True):
        write_tiffs(tmp_path, [view[None]], first=number)
    write_geometry(tmp_path, angles={"first": 0, "last": 177})
    scan = read_scan(tmp_path, skip_missing=True, **LOGGED)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), true)


def test_views_that_nothing_explains_get_a_warning_that_names_the_causes(tmp_path):
    scan = read_scan(exchange(tmp_path, np.random.default_rng(0).permutation(project(HALF)), HALF))
    assert any("does not explain" in text and "order of the files" in text for text in scan.warnings)


def test_a_few_views_that_fit_no_object_are_named(tmp_path):
    y = project(HALF)
    y[20] = np.roll(y[20, ::-1], 48)
    scan = read_scan(exchange(tmp_path, y, HALF), **LOGGED)
    assert len(scan.warnings) == 1 and "the views at 60°," in scan.warnings[0]
    assert not read_scan(scan.path, skip_views=[20], **LOGGED).warnings


def test_a_half_turn_that_fell_short_does_not_pass(tmp_path):
    degrees = np.arange(120) * 1.5
    scan = read_scan(exchange(tmp_path, project(0.92 * degrees), degrees))
    assert "how far it turned" in scan.warnings[0]


@pytest.mark.parametrize(
    ("beam", "degrees", "discs", "shifts"),
    [
        (PARALLEL, HALF, DISCS, noisy(np.zeros(60), 2)),
        (FAN, -FULL, DISCS, noisy(np.zeros(60), 2)),
        (PARALLEL, FULL, DISCS, np.linspace(-3, 3, 60)),
        (PARALLEL, FULL, DISCS, 1.5 * np.sin(np.radians(5 * FULL))),
        (PARALLEL, np.arange(120) * 3.0, WIDE, noisy(np.zeros(120), 1.5)),
    ],
    ids=["jitter", "and the other direction", "drift", "sway", "wide"],
)
def test_views_that_moved_across_the_axis_are_moved_back(tmp_path, beam, degrees, discs, shifts):
    path = write_array(tmp_path, noisy(shaken(degrees, shifts, beam, discs)), np.abs(degrees), beam)
    scan = read_scan(path, **LOGGED)
    found = np.array(scan.settings["shifts"])
    error = without_orbit(found[:, 0] - shifts, degrees)
    assert np.diff(error).std() < 0.25 and not found[:, 1].any()
    assert discs is WIDE or error.std() < 0.2  # without its rim, a slow sway looks like another object
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), degrees)
    assert not scan.warnings
    left = read_scan(path, align=False, **LOGGED)
    np.testing.assert_allclose(left.sinograms[0], np.load(path), atol=1e-6)
    assert left.warnings


def test_a_beam_that_sways_is_not_taken_for_motion(tmp_path):
    sway = noisy(np.zeros((60, 1)), 0.03) * np.linspace(-1, 1, 96)
    scan = read_scan(exchange(tmp_path, project(HALF, discs=[(0, 0, 38, 0.02)]) + sway, HALF))
    assert scan.settings["shifts"] is None


@pytest.fixture(scope="module")
def tilt_series(tmp_path_factory):
    """Views that jump both ways, about an axis that leans by 3° from the rows."""
    degrees, jumps = np.linspace(-75, 75, 40), np.random.default_rng(0).integers(-6, 7, (40, 2))
    views = project_volume(grains(1, 18, 10, 10), degrees, shape=(64, 72), roll=3)
    views = np.stack([np.roll(view, jump[::-1], (0, 1)) for view, jump in zip(views, jumps, strict=True)])
    path = write_array(tmp_path_factory.mktemp("tilts"), noisy(views).swapaxes(1, 2).astype("f4"), degrees)
    return read_scan(path, **LOGGED), degrees, jumps


def test_a_tilt_series_needs_only_its_angles(tilt_series):
    scan, degrees, jumps = tilt_series
    assert scan.settings["horizontal_axis"] and finding(scan, "Horizontal axis").origin == "measured"
    assert without_orbit(scan.settings["shifts"] - jumps, degrees).std(axis=0).max() < 0.15
    assert scan.settings["roll"] == pytest.approx(3, abs=1.2)  # 0.4 pixels at the ends of so short an object
    assert len(scan.warnings) == 1 and "26° of the 180°" in scan.warnings[0]


def test_stored_shifts_give_the_same_views_whole_or_in_part(tilt_series):
    scan = tilt_series[0]
    again = read_scan(scan.path, **scan.settings)
    np.testing.assert_array_equal(again.sinograms, scan.sinograms)
    np.testing.assert_allclose(again.sinograms[20:30, [3, 17]], scan.sinograms[20:30][:, [3, 17]], atol=1e-6)
    assert again.warnings == scan.warnings and finding(again, "Alignment").origin == "given"


@pytest.mark.parametrize(("title", "line"), [("# across, along", "{0}, {1}"), ("Shifts\ndy;dx", "{1};{0}")])
def test_a_view_is_moved_by_itself_and_what_enters_it_has_no_weight(tmp_path, title, line):
    y = noisy(np.zeros((60, 5, 96)), 1).astype(np.float32)
    shifts = np.zeros((60, 2))
    shifts[7] = 3, -1
    (tmp_path / "shifts.txt").write_text("\r\n".join([title, *(line.format(*pair) for pair in shifts)]))
    given = LOGGED | {"zingers": False, "nonlinear": False}
    scan = read_scan(write_array(tmp_path, y), shifts=tmp_path / "shifts.txt", **given)
    moved, weights = scan.sinograms[:].swapaxes(0, 1), scan.weights[:, 7]
    np.testing.assert_array_equal(np.delete(moved, 7, 0), np.delete(y, 7, 0))
    np.testing.assert_array_equal(moved[7, 1:, :-3], y[7, :-1, 3:])
    assert weights[1:, :-3].all() and not weights[0].any() and not weights[:, -3:].any()


@pytest.mark.parametrize("shifts", [[[1, 0]] * 59, [1] * 60, [[math.nan, 0]] * 60, [[200, 0]] * 60, "no.txt"])
def test_shifts_that_cannot_be_are_refused(tmp_path, shifts):
    with pytest.raises(InputError, match=r"--shifts|no\.txt"):
        read_scan(write_array(tmp_path, project()), shifts=shifts)


def test_a_cone_that_rises_is_levelled(tmp_path):
    rise = np.linspace(-2, 2, 40)
    objects, degrees = grains(2, 20, 8, 8), np.arange(40) * 9.0
    views = np.concatenate(
        [
            project_volume(objects, [at], CONE, (40, 56), source_row=19.5 + by)
            for at, by in zip(degrees, rise, strict=True)
        ]
    )
    scan = read_scan(write_array(tmp_path, noisy(views), degrees, CONE), **LOGGED)
    assert np.std(np.array(scan.settings["shifts"])[:, 1] - rise) < 0.3


def test_a_detectors_yaw_is_measured_and_undone(tmp_path):
    fine, offsets = project(FULL, FAN | {"detector_spacing": 0.25}, 720), np.arange(96) - 47.5
    yaw = math.radians(8)
    places = offsets * math.cos(yaw) / (1 + offsets * math.sin(yaw) / 150)
    y = noisy(np.stack([np.interp(6 * places + 359.5, np.arange(720), view) for view in fine]), 0.002)
    scan, square = read_scan(write_array(tmp_path, y, FULL, FAN)), project(FULL, FAN)
    assert scan.settings["yaw"] == pytest.approx(8, abs=0.5)
    assert scan.geometry.center == pytest.approx(47.5, abs=0.15)
    assert np.std(scan.sinograms[0] - square) < 0.3 * np.std(y - square)
    np.testing.assert_array_equal(read_scan(scan.path, **scan.settings).sinograms, scan.sinograms)


@pytest.mark.parametrize(
    ("degrees", "center", "words"),
    [
        (np.arange(40) * 3.0, 47.5, "at 28° to 89°"),
        (np.arange(60) * 3.7, 18, "only within 19"),
        (HALF, 40, None),
    ],
)
def test_an_arc_that_leaves_a_part_unmeasured_says_which(tmp_path, degrees, center, words):
    scan = read_scan(exchange(tmp_path, project(degrees, center=center), degrees), center=center, **LOGGED)
    assert [words in text for text in scan.warnings] == [True] * bool(words)


def test_a_half_turn_of_a_region_of_interest_may_be_a_little_off_the_middle(tmp_path):
    scan = read_scan(exchange(tmp_path, project(HALF, center=54, discs=WIDE), HALF), **LOGGED)
    assert scan.truncated and not scan.warnings
