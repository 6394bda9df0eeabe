import numpy as np
import pytest
import torch

from n2i import InputError, RayTransform
from n2i.scans import read_scan
from n2i.scans.working import fit_to, working_scan
from tests.scans.simulation import AIR, CONE, DISCS, FAN, PARALLEL, counts, finding, project, write_array

FULL = np.arange(180) * 2.0
WIDE = [(2 * x, 2 * y, 2 * radius, attenuation / 2) for x, y, radius, attenuation in DISCS]
TUBE = [(0, 1, 110, 0.02), (0, 1, 100, -0.02), (30, 20, 5, 0.01)]


def scanned(folder, beam, center, discs=WIDE, degrees=FULL, rows=1, **given):
    stored = np.random.default_rng(0).poisson(
        counts(project(degrees, beam, center=center, discs=discs), rows)
    )
    return read_scan(write_array(folder, stored, FULL, beam), **given)


@pytest.mark.parametrize(("beam", "center"), [(PARALLEL, 11.3), (PARALLEL, 90.6), (FAN, 4.2), (FAN, 86.75)])
def test_an_offset_detector_gives_the_whole_object(tmp_path, beam, center):
    scan = scanned(tmp_path, beam, center)
    assert scan.geometry.center == pytest.approx(center, abs=0.2)
    assert (scan.truncated, scan.settings["values"], scan.warnings) == (False, "counts", [])
    size, working = scan.geometry.image_size, working_scan(scan)
    assert size == pytest.approx(2 * max(center, 95 - center) + 1, abs=1.5)
    image = fit_to(RayTransform(working.geometry).fbp(torch.from_numpy(working.sinograms[0])).numpy(), size)
    x = np.arange(size) - (size - 1) / 2
    truth = sum(
        value * (np.hypot(x - across, -x[:, None] - up) < radius) for across, up, radius, value in WIDE
    )
    assert image[truth > 0].mean() == pytest.approx(truth[truth > 0].mean(), rel=0.02)
    assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.9


def test_an_offset_fan_that_turned_the_other_way_is_noticed(tmp_path):
    scan = scanned(tmp_path, FAN, 10.4, degrees=-FULL)
    assert scan.settings["direction"] == "reversed"
    assert scan.geometry.center == pytest.approx(10.4, abs=0.2)


def test_an_axis_a_little_off_the_middle_keeps_the_usual_grid(tmp_path):
    assert scanned(tmp_path, PARALLEL, 55.0, DISCS).geometry.image_size == 96


@pytest.mark.parametrize("center", [14.0, 80.0])
def test_only_the_long_side_is_continued(tmp_path, center):
    larger = [(1.5 * x, 1.5 * y, 1.5 * radius, value) for x, y, radius, value in WIDE]
    scan = scanned(tmp_path, CONE, center, larger, rows=3, air=AIR)
    working = working_scan(scan)
    added, before = working.geometry.detectors - 96, round(working.geometry.center - scan.geometry.center)
    assert scan.truncated and added > 0 and before == (0 if center < 48 else added)
    np.testing.assert_array_equal(working.sinograms[1:3][..., before : before + 96], scan.sinograms[1:3])
    assert working.volume_geometry.fan == working.geometry
    assert working.volume_geometry.sinogram_shape == working.sinograms.shape
    assert working.geometry.image_size > scan.geometry.image_size


def test_the_short_side_is_not_taken_for_air(tmp_path):
    """Through a tube's middle the rays attenuate least, and evenly."""
    scan = scanned(tmp_path, PARALLEL, 10.0, TUBE, values="counts")
    assert scan.truncated and "not air" in finding(scan, "Air level").finding
    with pytest.raises(InputError, match="--air"):
        read_scan(scan.path, center=10, air="margins")


@pytest.mark.parametrize(
    ("values", "store"), [("transmission", lambda y: np.exp(-3 * y)), ("line_integrals", lambda y: 1000 * y)]
)
def test_the_kind_of_values_is_told_from_the_long_side(tmp_path, values, store):
    stored = store(project(FULL, center=11.3, discs=WIDE))
    assert read_scan(write_array(tmp_path, stored, FULL)).settings["values"] == values
