from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from n2i import InputError
from n2i.scans import read_scan
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.descriptions import read_description
from tests.scans.simulation import FAN, project, write_array
from tests.scans.test_stacks import HELTOMO, NIKON

GEOMETRY = """beam: fan   # the µCT
source_distance: 150.5
detector_distance: 075
detector_spacing: 15e-1
angles: {first: 0, last: 354.5}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text", [GEOMETRY, GEOMETRY.replace(".", ","), GEOMETRY.replace(": ", ":\t").upper()]
)
def test_geometry_file_as_people_save_it(tmp_path, encoding, text):
    (tmp_path / "g.yaml").write_text(text, encoding, errors="replace", newline="\r\n")
    setup = read_description(tmp_path / "g.yaml")
    assert (setup.beam, setup.source_distance, setup.detector_distance) == ("fan", 150.5, 75)
    assert (setup.detector_spacing, setup.angles.ends) == (1.5, (0, 354.5))


@pytest.mark.parametrize(
    "text", ["[0, 1.5, 3]", "[0,1.5,3]", "[0,0, 1,5, 3,0]", "[0; 1,5; 3]", "\n- 0\n- 1,5\n- 3"]
)
def test_a_list_of_angles_in_a_geometry_file(tmp_path, text):
    (tmp_path / "g.yaml").write_text(f"beam: parallel\nangles: {text}")
    assert read_description(tmp_path / "g.yaml").angles.listed.tolist() == [0, 1.5, 3]


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n3\n4.5\n",
        "0\r1,5\r3\r4,5",
        "0, 1.5, 3, 4.5",
        "0;1,5;3;4,5",
        "# angles\n\n0.000000e+00\n1.5e0 # moved\n3°\n+4.5\n\n",
        "Scan of 3 May\nview,angle\n1,0\n2,1.5\n3,3\n4,4.5\n,\n",
        'file;Winkel\np1.tif;"0"\np2.tif;"1,5"\np3.tif;3\np4.tif;4,5',
        "time\tangle\n7\t0\n9\t1.5\n12\t3\n13\t4.5",
        "Proj\tAngle(deg)\n1:\t000.0\n2:\t001.5\n3:\t003.0\n4:\t004.5",
        "note,angle\na,0\n,1.5\nb,3\nc,4.5",
        "p1.tif,0\np2.tif,1.5\np3.tif,3\np4.tif,4.5",
        "[0.  1.5 3.\n 4.5]",
    ],
)
def test_a_file_of_angles(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text, "utf-8", newline="")
    assert read_angles(tmp_path / "angles.txt").listed.tolist() == [0, 1.5, 3, 4.5]


@pytest.mark.parametrize(
    ("text", "angles"), [("0,0\n1,6\n2,12\n", [0, 6, 12]), ("0,0\n1,0\n2,0\n", [0, 1, 2])]
)
def test_a_comma_between_integers_is_told_by_the_sequence(tmp_path, text, angles):
    (tmp_path / "angles.csv").write_text(text)
    assert read_angles(tmp_path / "angles.csv").listed.tolist() == angles


@pytest.mark.parametrize(
    "text", ["view,angle\n1,\n2,\n", "view\n1\n2\n", "0\nnan\n3", "view,angle\n1,0.5\n2,n/a"]
)
def test_absent_angles_are_not_made_up(tmp_path, text):
    (tmp_path / "angles.csv").write_text(text)
    with pytest.raises(InputError, match=r"no angles|line . *: '.*' is not a number"):
        read_angles(tmp_path / "angles.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source_distance", "source_distnce", "Did you mean 'source_distance'"),
        ("source_distance", "source_object_distance", r"are source_distance \(from the source to the axis"),
        ("detector_distance", "SDD", "The lengths are"),
        ("detector_distance", "source_detector_distance", "75 does not fit source_distance 150.5"),
        ("075", "75\nsource_detector_distance: 300", "300 does not fit"),
        ("354.5", "354.5, step: 1", "either last or step"),
        ("150.5", "150 mm", "without a unit"),
        ("15e-1", "1500", "source is inside"),
        ("15e-1", "0", "above zero"),
        ("detector_distance: 075", "", "needs detector_distance"),
        ("detector_distance", "source_distance", "twice"),
        ("354.5", "12", "--angle_unit"),
        ("354.5", "0", "every angle"),
        ("354.5", ".nan", "Give a number"),
        ("{first: 0, last: 354.5}", "absent.txt", "absent.txt: there is no such file"),
    ],
)
def test_a_faulty_geometry_file_names_its_fault(tmp_path, old, new, message):
    path = write_array(tmp_path, project(beam=FAN))
    (tmp_path / "geometry.yaml").write_text(GEOMETRY.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        read_scan(path)


@pytest.mark.parametrize("replaced", ["source_distance: 150.5", "detector_distance: 075", "# the µCT"])
def test_the_distance_and_the_step_that_scanners_state(tmp_path, replaced):
    path = write_array(tmp_path, project(beam=FAN))
    text = GEOMETRY.replace(replaced, "\nsource_detector_distance: 225.5")
    (tmp_path / "geometry.yaml").write_text(text.replace("0, last: 354.5", "10, step: -3"), "utf-8")
    scan = read_scan(path, direction="as_listed")
    assert (scan.geometry.source_distance, scan.geometry.detector_distance) == (150.5, 75)
    assert np.degrees(scan.geometry.angles[:3]) == pytest.approx([10, 7, 4])
    assert any("magnifies 1.498 times" in step.finding for step in scan.steps)


PIECES = st.sampled_from([*"\n\t ,;:=#-.[]{}&*!\"'09e", "1e999", "nan", "9" * 400, "\0", "\ud800"]) | st.text(
    max_size=3
)
EDITS = st.lists(st.tuples(st.integers(0, 250), st.integers(0, 6), PIECES), max_size=4)


def write_damaged(tmp_path_factory, text, edits):
    for place, length, piece in edits:
        place %= len(text) + 1
        text = text[:place] + piece + text[place + length :]
    path = tmp_path_factory.getbasetemp() / "fuzzed.txt"
    path.write_bytes(text.encode(errors="surrogatepass"))
    return path


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (read_description, GEOMETRY),
        (read_description, NIKON),
        (read_description, HELTOMO),
        (read_angles, "view,angle\n1,0\n2,1.5\n3,3\n"),
        (read_angles, "0,0\n1,6\n2,12\n"),
    ],
    ids=["geometry", "nikon", "heltomo", "table", "commas"],
)
@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(edits=EDITS)
def test_damaged_text_gives_finite_numbers_or_an_input_error(tmp_path_factory, parse, text, edits):
    path = write_damaged(tmp_path_factory, text, edits)
    with suppress(InputError):
        result = parse(path)
        angles = getattr(result, "angles", result)
        assert angles is None or np.isfinite(angles.ends if angles.listed is None else angles.listed).all()
