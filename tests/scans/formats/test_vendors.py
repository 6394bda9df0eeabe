"""The text files of Nikon, SkyScan, Waygate and North Star scanners, and the geometry file's cone."""

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

from n2i import InputError
from n2i.scans import find_scans, read_scan
from n2i.scans.formats.descriptions import read_description
from tests.scans.formats.writers import FRAMES, NIKON, NORTH_STAR, SKYSCAN, WAYGATE, raw_scan
from tests.scans.simulation import AIR, DEGREES, FAN, counts, project, write_exchange, write_tiffs
from tests.scans.test_stacks import HELTOMO

CONE = project(beam=FAN)
VENDORS = {
    "nikon": (
        "part.xtekct",
        NIKON.replace("FolderName=", "FolderName=D:\\CT\\views"),
        "views/part_{:04}.tif",
    ),
    "skyscan": ("fish~01.log", SKYSCAN, "fish~01{:08}.tif"),
    "waygate": ("run2.pca", WAYGATE, "run2{:05}.tif"),
    "north_star": ("part.nsipro", NORTH_STAR, "Radiographs-part/part-radio{:06}.tif"),
}


def write_scan(folder, vendor, frames=None, text=None):
    name, own, images = VENDORS[vendor]
    (folder / images).parent.mkdir(exist_ok=True)
    write_tiffs(folder, counts(CONE) if frames is None else frames, images, first=vendor != "skyscan")
    (folder / name).write_text(text or own, newline="\r\n")
    return folder / name


def describe(folder, text, name="scan.txt"):
    (folder / name).write_text(text)
    return read_description(folder / name)


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_vendors_scan_opens_with_no_geometry_file(tmp_path, vendor):
    description = write_scan(tmp_path, vendor)
    images = (tmp_path / VENDORS[vendor][2]).parent
    tifffile.imwrite(images / "fish~01_arc.tif", np.zeros((4, 4)))
    scan = read_scan(tmp_path)
    cone = scan.volume_geometry
    np.testing.assert_allclose(scan.sinograms[0], CONE, atol=1e-4)
    np.testing.assert_allclose(np.degrees(cone.angles), DEGREES)
    lengths = (cone.source_distance, cone.detector_distance, cone.detector_spacing, cone.axis_column)
    assert lengths == pytest.approx((150, 75, 1.5, 47.5))
    assert (cone.beam, scan.unit, scan.warnings) == ("cone", "mm", [])
    assert raw_scan(description).frames.shape == raw_scan(images).frames.shape == (60, 3, 96)
    assert find_scans(tmp_path) == [tmp_path]


def test_a_geometry_file_makes_a_cone_of_a_scan_with_its_own_angles(tmp_path):
    text = "beam: cone\nsource_distance: 150\ndetector_distance: 75\ndetector_spacing: 1.5\n"
    (tmp_path / "g.yaml").write_text(text + "unit: µm\nrow_spacing: 3\nsource_row: 0.5\nroll: -0.5")
    scan = read_scan(write_exchange(tmp_path / "scan.h5", counts(CONE)), geometry=tmp_path / "g.yaml")
    cone = scan.volume_geometry
    assert (scan.unit, cone.row_spacing, cone.source_row, cone.views) == ("um", 3, 0.5, 60)
    assert cone.roll == pytest.approx(np.radians(-0.5))


@pytest.mark.parametrize(
    ("fields", "aside", "lean"),
    [
        ("ObjectOffsetX=0.6\nObjectRoll=0.8", 0.6, (0.8, 0)),
        ("CentreOfRotationTop=3\nCentreOfRotationBottom=-1.5", 0.5, (-np.degrees(np.arctan(4.5 / 120)), 0)),
        ("ObjectOffsetX=-0.2\nObjectRoll=-0.3\nObjectTilt=0.4", -0.2, (-0.3, 0.4)),
    ],
)
def test_nikons_offsets_put_the_axis_where_cil_has_it(tmp_path, fields, aside, lean):
    setup = describe(
        tmp_path, NIKON.replace("Y=3", "Y=80") + f"DetectorOffsetX=3\nDetectorOffsetY=6\n{fields}"
    )
    axis, source = Rotation.from_euler("yx", [lean[0], -lean[1]], degrees=True).apply([0, 0, 1]), [0, -150, 0]

    def pixel(height):
        x, _, z = (ray := [-aside, 0, 0] + height * axis - source) * 225 / ray[1]
        return np.array([39.5 - (z - 6) / 1.5, 47.5 - (x + 3) / 1.5])

    level = (source - np.array([-aside, 0, 0])) @ axis
    assert (setup.source_row, setup.center) == pytest.approx(pixel(level), abs=1e-4)
    down, right = pixel(level - 20) - pixel(level + 20)
    assert setup.roll == pytest.approx(np.arctan(right / down), abs=1e-4)


def test_cropped_rows_are_taken_to_be_the_middle_ones(tmp_path):
    raw = raw_scan(
        write_scan(tmp_path, "nikon", text=VENDORS["nikon"][1].replace("Y=3", "Y=9") + "DetectorOffsetY=1.5")
    )
    assert raw.setup.source_row == 2
    assert "3 of the 9 rows" in raw.warnings[0]


def test_nikons_zeros_leave_the_axis_to_the_data(tmp_path):
    setup = describe(tmp_path, NIKON + "ObjectOffsetX=0\nObjectRoll=0.0\nDetectorOffsetY=0")
    assert (setup.center, setup.source_row, setup.roll) == (None, None, None)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (SKYSCAN.replace("ROUND", "SPIRAL"), "helical"),
        (WAYGATE.replace("[Helixscan]\nActive=0", "[Helixscan]\nActive=1"), "helical"),
        (WAYGATE.replace("Tilt=0.0", "Tilt=40"), "laminography"),
        (NORTH_STAR.replace(">Step", ">VorteX"), "helical"),
        (HELTOMO.replace("Cone", "Helical"), "helical"),
        ("beam: helical\nangles: [0, 1]", "helical scan"),
        ("beam: cone\nlamino_angle: 30", "laminography"),
    ],
    ids=lambda value: value[:12],
)
def test_other_orbits_are_refused_by_name(tmp_path, text, name):
    with pytest.raises(InputError, match=f"this is (a )?{name}"):
        describe(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (NIKON.replace("Y=3", "Y=900") + "ObjectTilt=2", "slanted by 2°"),
        (SKYSCAN + "Image Rotation=0.18\nPostalignment=3.50", "Image Rotation=0.18, Postalignment=3.5"),
        (WAYGATE.replace("Tilt=0.0", "CalibValue=-4.675"), "CalibValue=-4.675"),
        (HELTOMO + "Binning=2x2", "Binning=2x2"),
    ],
    ids=lambda value: value[:12],
)
def test_a_field_that_is_not_used_is_named(tmp_path, text, name):
    assert name in describe(tmp_path, text).warnings[0]


def test_skyscans_axis_counts_from_the_bottom_and_clockwise_is_negative(tmp_path):
    setup = describe(tmp_path, SKYSCAN.replace("=CC", "=CW"))
    assert (setup.source_row, setup.angles.listed[1], setup.air) == (0, -6, AIR)


def test_skyscans_connected_scans_are_told_apart(tmp_path):
    write_scan(tmp_path, "skyscan")
    write_tiffs(tmp_path, FRAMES, "fish~00{:08}.tif")
    for name in ("fish.log", "fish~00.log"):
        (tmp_path / name).write_text(SKYSCAN.replace("~01", "~00"))
    with pytest.raises(InputError, match=r"\(fish~00.log, fish~01.log\)"):
        read_scan(tmp_path)
    for raw in (raw_scan(tmp_path, entry="fish~00"), raw_scan(tmp_path / "fish.log")):
        np.testing.assert_array_equal(raw.frames.read(), FRAMES)


def test_skyscans_slices_are_no_scan(tmp_path):
    log = write_scan(tmp_path, "skyscan", text=SKYSCAN + "[File name convention]\nFilename Prefix=fish_rec")
    assert find_scans(tmp_path) == []
    with pytest.raises(InputError, match="reconstructed slices"):
        read_scan(log)


def test_waygates_measured_angles_and_closing_view(tmp_path):
    degrees = np.append(DEGREES + np.arange(60) % 2 / 10, 360)
    table = write_scan(tmp_path, "waygate", counts(project(degrees, FAN))).with_suffix(".pcp")
    np.testing.assert_allclose(raw_scan(tmp_path).setup.angles.listed, np.arange(61) * 6)
    table.write_text(
        "ImgNr\tRotPos\tU\n" + "".join(f"{n}\t{a % 360}\t80\n" for n, a in enumerate(degrees, 1))
    )
    np.testing.assert_allclose(raw_scan(tmp_path).setup.angles.listed, degrees)


@pytest.mark.parametrize("quarters", range(4))
@pytest.mark.parametrize(("flag", "axis"), [("flipH", 2), ("flipV", 1)])
def test_north_stars_frames_are_flipped_and_then_turned_clockwise(tmp_path, quarters, flag, axis):
    stored = np.flip(np.rot90(FRAMES[:4], quarters, (1, 2)), axis)
    text = NORTH_STAR.replace(f"{flag}>False", f"{flag}>True").replace("rotate>0", f"rotate>{90 * quarters}")
    text = text.replace("pixels>3", f"pixels>{stored.shape[1]}").replace(
        "h pixels>96", f"h pixels>{stored.shape[2]}"
    )
    write_scan(tmp_path, "north_star", stored, text)
    write_tiffs(tmp_path / "Corrections", stored[:1], "gain{}.tif")
    raw = raw_scan(tmp_path)
    np.testing.assert_array_equal(raw.frames.read(), FRAMES[:4])
    np.testing.assert_array_equal(raw.flat, FRAMES[0])


def test_north_stars_calibration_places_the_axis(tmp_path):
    text = NORTH_STAR.replace("<axis>0 1 0", "<axis>0.01 1 0").replace("clockwise>True", "clockwise>False")
    (tmp_path / "Geometry Report.rtf").write_text(r"Image center \tab (60.0, 3.0) [mm]")
    setup = describe(tmp_path, text)
    # Later rows are lower, where this axis has less x, and later columns have less x too.
    assert (setup.center, setup.source_row, setup.roll) == pytest.approx((40, 2, 0.01), abs=1e-5)
    assert setup.angles.listed[1] == -6
