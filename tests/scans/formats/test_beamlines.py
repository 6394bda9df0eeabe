"""Files as beamlines write them. Each layout must give the sinograms of the plain one."""

import numpy as np
import pytest

from n2i import InputError, limits, reconstruct_scan
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.descriptions import read_description
from tests.scans.formats.writers import add, raw_scan, steps, write_mrc, write_nxtomo
from tests.scans.simulation import AIR, DEGREES, counts, project, write_exchange, write_geometry, write_tiffs

PROFILE = np.exp(-(((np.arange(96) - 40) / 90) ** 2))
RNG = np.random.default_rng(0)
FRAMES = RNG.poisson(counts(project()) * PROFILE + 100).astype("u2")
FLATS = RNG.poisson(AIR * PROFILE + 100, (4, 3, 96)).astype("u2")
DARKS = RNG.poisson(100, (3, 3, 96)).astype("u2")


@pytest.fixture
def folder(tmp_path):
    return write_geometry(tmp_path / "scan").parent


def assert_holds(raw, frames=FRAMES, fields=False):
    np.testing.assert_allclose(raw.frames.read(), frames, 1e-6)
    np.testing.assert_allclose(raw.frames.read(slice(3, 40, 7), slice(1, 2)), frames[3:40:7, 1:2], 1e-6)
    if fields:
        np.testing.assert_allclose([raw.flat, raw.dark], [FLATS.mean(0), DARKS.mean(0)], 1e-5)
    else:
        assert raw.flat is None and raw.dark is None


def test_the_names_of_the_als(folder):
    write_tiffs(folder, FRAMES, "rock_0000_{:04}.tif")
    write_tiffs(folder, FLATS[:2], "rockbak_{:04}_0000.tif")
    write_tiffs(folder, FLATS[2:], "rockbak_{:04}_0060.tif")
    write_tiffs(folder, DARKS, "rockdrk_{:04}_0060.tif")
    write_tiffs(folder, FRAMES[:1], "rock_0000_{:04}_bak.tif")
    assert_holds(raw := raw_scan(folder), fields=True)
    assert [time for time, _ in raw.flats_in_time] == [-0.5, 59.5]


@pytest.mark.parametrize(
    "parts",
    [
        [DARKS, FLATS[:2], FRAMES, FLATS[2:]],
        [FRAMES, FLATS, DARKS],
        [FLATS[:2], FRAMES[:30], FLATS[2:], FRAMES[30:], DARKS],
    ],
)
def test_flats_and_darks_in_the_projections_series(folder, parts):
    assert_holds(raw_scan(write_tiffs(folder, np.concatenate(parts))), fields=True)


@pytest.mark.parametrize("kind", ["bright start", "fading", "no beam yet", "plate"])
def test_odd_views_are_not_taken_for_flats(folder, kind):
    frames = FRAMES.astype("f4")
    if kind == "plate":
        frames = AIR * np.exp(-project()[:1, None] * (1.05 - np.cos(np.radians(DEGREES)))[:, None, None])
    frames[:3] *= {"bright start": 1.6, "no beam yet": 0}.get(kind, 1)
    frames *= np.linspace(1, 0.5 if kind == "fading" else 1, 60)[:, None, None]
    assert_holds(raw_scan(write_tiffs(folder, frames.astype("f4"))), frames)


@pytest.mark.parametrize("kind", ["names", "one lost", "pages", "list"])
def test_frames_of_one_view_are_averaged(folder, kind):
    repeats = RNG.poisson(FRAMES, (3, *FRAMES.shape)).astype("u2")
    expected = repeats.mean(axis=0)
    if kind == "pages":
        write_tiffs(folder, repeats.swapaxes(0, 1), photometric="minisblack")
    elif kind == "list":
        write_geometry(write_tiffs(folder, np.concatenate(repeats.swapaxes(0, 1))), angles=DEGREES.tolist())
    else:
        for number, frames in enumerate(repeats):
            write_tiffs(folder, frames, f"p_{{:04}}_{number}.tif")
    if kind == "one lost":
        (folder / "p_0010_0.tif").unlink()
        expected[10] = repeats[1:, 10].mean(axis=0)
    assert_holds(raw_scan(folder), expected)


def test_pieces_of_one_stack_are_not_averaged(folder):
    write_tiffs(folder, FRAMES.reshape(20, 3, 3, 96), photometric="minisblack")
    assert_holds(raw_scan(folder))


@pytest.mark.parametrize("names", [("a_{}", "b_{}"), ("s1_{}", "s2_{}"), ("p_{}_1", "p_{}_2")])
def test_one_file_or_a_pattern_selects_its_series(folder, names):
    for name, frames in zip(names, [FRAMES[::-1], FRAMES], strict=True):
        write_tiffs(folder, frames, f"{name}.tif")
    with pytest.raises(InputError, match="Name one of its files"):
        raw_scan(folder)
    for number in "7", "*":
        assert_holds(raw_scan(folder / f"{names[1].format(number)}.tif"))


def test_a_pattern_is_one_scan_whether_or_not_a_shell_expands_it(folder, tmp_path):
    write_tiffs(write_tiffs(folder, FRAMES[:, :1], "a_{}.tif"), FRAMES[::-1, :1], "b_{}.tif")
    for name, scan in ("quoted", folder / "a_*.tif"), ("expanded", sorted(folder.glob("a_*.tif"))):
        reconstruct_scan(scan, tmp_path / name, method="fbp", center=47.5, report=False)
    quoted, expanded = (tmp_path / name / "slices/slice_00000.tiff" for name in ("quoted", "expanded"))
    assert quoted.read_bytes() == expanded.read_bytes()


def test_a_selected_series_gets_its_own_flats(folder):
    for name, scale in ("rock", 1), ("root", 2):
        for kind, frames in ("tomo", FRAMES), ("flat", FLATS):
            write_tiffs(folder, frames // scale, f"{name}_{kind}_{{}}.tif")
    write_tiffs(folder, DARKS, "dark_{}.tif")
    assert_holds(raw_scan(folder / "rock_tomo_0.tif"), fields=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sino_{}.tif", {}),
        ("s{}.tif", {"layout": "sinograms"}),
        ("s{}.tif", {"geometry": {"angles": DEGREES}}),
    ],
)
def test_one_of_many_sinograms_stays_a_scan(folder, name, options):
    write_tiffs(folder, [FRAMES[:, 0]] * 12, name)
    assert raw_scan(folder / name.format(3), **options).frames.shape == (60, 1, 96)


def clock(seconds, mark=""):
    return mark.join(f"{part:02}" for part in (seconds // 3600, seconds // 60 % 60, seconds % 60))


STAMPS = {
    "clock": [clock(35970 + k) for k in range(60)],
    "jitter": [clock(34250 + round(3.4 * k), "-") for k in range(60)],
    "pause": [1000 + k + 25 * (k // 20) for k in range(60)],
}


@pytest.mark.parametrize("kind", STAMPS)
def test_the_views_tell_uneven_numbers_from_lost_files(folder, kind):
    for stamp, frame in zip(STAMPS[kind], FRAMES, strict=True):
        write_tiffs(folder, [frame], f"p_{stamp}.tif")
    assert_holds(raw_scan(folder))
    assert raw_scan(folder, skip_missing=True).positions is None
    (folder / f"p_{STAMPS[kind][30]}.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        raw_scan(folder)
    assert raw_scan(folder, skip_missing=True).positions.tolist() == [*range(30), *range(31, 60)]


@pytest.mark.parametrize("kind", ["u2", "f4", "compressed", "cube"])
def test_fits(folder, kind):
    fits = pytest.importorskip("astropy.io.fits")
    frames = FRAMES[:14]
    for number, frame in enumerate([frames] if kind == "cube" else frames):
        unit = (
            fits.CompImageHDU(frame)
            if kind == "compressed"
            else fits.PrimaryHDU(frame.astype("f4") if kind == "f4" else frame)
        )
        unit.writeto(folder / f"p_{number}.fits")
    assert_holds(raw := raw_scan(folder), frames)
    assert raw.format.startswith("FITS") and raw.frames.dtype.name == (
        "float32" if kind == "f4" else "uint16"
    )
    (folder / "p_0.fits").write_bytes((folder / "p_0.fits").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"p_0\.fits: it cannot be read"):
        raw_scan(folder)


def test_a_data_exchange_file_may_hold_several_frames_for_each_angle(tmp_path):
    frames = RNG.poisson(FRAMES.repeat(2, axis=0)).astype("u2")
    raw = raw_scan(write_exchange(tmp_path / "scan.h5", frames, DEGREES))
    np.testing.assert_allclose(raw.frames.read(), frames[::2] / 2 + frames[1::2] / 2)


IMAT = (
    "Sun Feb 10 00:22:04 2019   Projection:  {0}  angle: {1}   Monitor 3 before:  45   Monitor 3 after:  47"
)


@pytest.mark.parametrize(
    ("title", "line"),
    [
        (" TIME STAMP  IMAGE TYPE   IMAGE COUNTER\n", IMAT),
        ("TIME STAMP,IMAGE TYPE", "Sun Feb 10 00:22:04 2019,Projection,{0},angle: {1},Monitor 3 before: 4"),
        ("Image no  Time (s)  Angle (deg)", "{0}  {0}.3  {1}"),
        ("Image no Time (s) Rotation angle (deg) Current", "{0} {0}.3 {1} 300"),
        ("Image,Time,Angle\n,s,-", "{0},{0}.3,{1}"),
        ("Shot Seconds since start Angle", "{0} {0}.3 {1}"),
        ("First angle: 0.5\nLast angle: 9", "{1}"),
    ],
)
def test_angles_in_logs_and_in_tables_with_long_titles(tmp_path, title, line):
    angles = [0.5, 111.25, 42.5, 153.75]
    (tmp_path / "a.txt").write_text("\n".join([title, *(line.format(*pair) for pair in enumerate(angles))]))
    assert read_angles(tmp_path / "a.txt").listed.tolist() == angles


def test_a_column_that_the_titles_leave_open_is_not_guessed(tmp_path):
    (tmp_path / "a.txt").write_text("Shot Time Angle Ring current\n0 0.3 0 300\n1 1.6 1 299\n2 2.9 2 298")
    with pytest.raises(InputError, match="unclear which column"):
        read_angles(tmp_path / "a.txt")


def test_imats_log_is_found_beside_the_folders(tmp_path):
    write_tiffs(tmp_path / "Tomo", FRAMES)
    (tmp_path / "geometry.yaml").write_text("beam: parallel")
    (tmp_path / "TomoIMAT1_Rock_log.txt").write_text(
        "\n".join(IMAT.format(*pair) for pair in enumerate(DEGREES))
    )
    (tmp_path / "Flat_log.txt").write_text("Sun Feb 10 00:22:04 2019   Radiography:  0")
    assert raw_scan(tmp_path).setup.angles.listed.tolist() == DEGREES.tolist()


@pytest.mark.parametrize(
    ("read", "start", "item"), [(read_angles, "", "1\n"), (read_description, "angles: [", "1,")]
)
def test_too_many_angles_are_refused_before_they_are_parsed(tmp_path, read, start, item):
    (tmp_path / "a.txt").write_text(start + item * 4 * limits.MAX_VIEWS + "x")
    with pytest.raises(InputError, match="more angles than the limit"):
        read(tmp_path / "a.txt")


@pytest.mark.parametrize("lens", [10.0, "10x"])
def test_a_cameras_pixel_is_divided_by_its_objective(tmp_path, lens):
    path = write_exchange(tmp_path / "scan.h5", FRAMES)
    items = {"detector/pixel_size_x": 6.5, "detection_system/objective/magnification": lens}
    add(path, {f"measurement/instrument/{key}": value for key, value in items.items()})
    assert raw_scan(path).setup.detector_spacing == pytest.approx(0.65)


@pytest.mark.parametrize("mode", ["Different", "Same", "NeXus"])
def test_flats_of_a_stated_exposure_are_rescaled(tmp_path, mode):
    flats = FLATS if mode == "Same" else (FLATS - DARKS.mean(0)) / 4 + DARKS.mean(0)
    if mode == "NeXus":
        keys = np.repeat([2, 1, 0], [3, 4, 60])
        path = write_nxtomo(tmp_path / "scan.h5", np.concatenate([DARKS, flats, FRAMES]), keys)
        add(path, {"entry/instrument/detector/count_time": np.where(keys == 1, 0.05, 0.2)})
    else:
        path = write_exchange(tmp_path / "scan.h5", FRAMES, DEGREES, flats, DARKS)
        items = {"flat_exposure_time": 0.05, "different_flat_exposure": mode}
        add(path, {f"process/acquisition/flat_fields/{key}": value for key, value in items.items()})
        add(path, {"measurement/instrument/detector/exposure_time": 0.2})
    assert_holds(raw := raw_scan(path), fields=True)
    assert ("Exposure of the flats" in steps(raw)) == (mode != "Same")


@pytest.mark.parametrize(
    ("stated", "rotation"), [(-174.1, 84.1), (84.1, 174.1), (-84.1, 174.1), (-174.1, None)]
)
def test_thermo_fishers_tilt_axis_is_serialems_after_conversion(tmp_path, stated, rotation):
    pytest.importorskip("mrcfile")
    expected = raw_scan(
        write_mrc(tmp_path / "a.mrc", FRAMES.swapaxes(1, 2), "Tilt axis angle = 84.1"), {"angles": DEGREES}
    )
    view = "[ZValue = 0]\nTiltAngle = 0\n" + f"RotationAngle = {rotation}\n" * bool(rotation)
    (tmp_path / "b.mdoc").write_text(f"[T =   TiltAxisAngle = {stated}  Binning = 1]\n{view}")
    raw = raw_scan(write_mrc(tmp_path / "b.mrc", FRAMES.swapaxes(1, 2)), {"angles": DEGREES})
    assert raw.setup.orientation == expected.setup.orientation
    assert raw.setup.roll == pytest.approx(expected.setup.roll)
