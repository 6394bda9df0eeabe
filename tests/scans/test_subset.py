import numpy as np
import pytest

import n2i
from tests.scans.simulation import AIR, DEGREES, counts, finding, project, write_exchange

PLAIN = {"stripes": False, "nonlinear": False, "flux_normalisation": False, "zingers": False, "roll": 0}


def written(folder, degrees=DEGREES, sinogram=None):
    gain = np.linspace(0.8, 1.2, 96) * np.ones((2, 3, 1))
    sinogram = project(degrees, center=50.5) if sinogram is None else sinogram
    return write_exchange(folder / "scan.h5", counts(sinogram) * gain[0], degrees, AIR * gain, 0 * gain)


@pytest.mark.parametrize(
    ("keywords", "views"),
    [
        ({"views": "10:50"}, np.arange(10, 50)),
        ({"views": (10, 50)}, np.arange(10, 50)),
        ({"views": range(1, 60, 2)}, np.arange(1, 60, 2)),
        ({"skip_views": [3, 20]}, np.delete(np.arange(60), [3, 20])),
        ({"views": ":40", "skip_views": "5:9,50"}, np.r_[:5, 9:40]),
        ({"views": "5:", "views_per_frame": 30, "frame_step": 10, "time": 2}, np.arange(25, 55)),
    ],
)
def test_views_come_with_their_own_angles(tmp_path, keywords, views):
    scan = n2i.read_scan(written(tmp_path), center=50.5, **PLAIN, **keywords)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), DEGREES[views])
    np.testing.assert_allclose(scan.sinograms[0], project(center=50.5)[views], atol=1e-4)
    assert scan.times == (3 if "time" in keywords else 1)
    assert n2i.read_scan(scan.path, **scan.settings).geometry == scan.geometry


@pytest.mark.parametrize("center", [None, 50.5])
def test_the_axis_counts_from_the_uncropped_detector(tmp_path, center):
    scan = n2i.read_scan(written(tmp_path), columns="10:94", center=center, **PLAIN)
    np.testing.assert_allclose(scan.sinograms[0], project(center=50.5)[:, 10:94], atol=1e-4)
    assert scan.settings["center"] == pytest.approx(50.5, abs=0.1)
    assert scan.geometry.axis_column == pytest.approx(40.5, abs=0.1)
    assert f"column {scan.settings['center']:g}" in finding(scan, "Axis").finding


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"views": "70:80"}, "names no view: .* has views 0 to 59"),
        ({"views": "a:b"}, "no index or range"),
        ({"skip_views": "1:"}, "only 1 of its views"),
        ({"columns": "0:90:2"}, "leaves gaps"),
        ({"columns": "60:90", "center": 50.5}, "leaves out the axis"),
        ({"views_per_frame": 61}, "has 60 views"),
        ({"views_per_frame": 30, "time": 2}, "no time 2"),
    ],
)
def test_a_part_that_is_not_there_is_refused(tmp_path, keywords, message):
    with pytest.raises(n2i.InputError, match=message):
        n2i.read_scan(written(tmp_path), **keywords)
