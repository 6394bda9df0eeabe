import numpy as np
import pytest
import torch
from scipy import ndimage

from n2i import RayTransform
from n2i.scans import read_scan
from n2i.scans.calibration.axis.center import find_axis
from n2i.scans.calibration.axis.span import measure_span, other_span
from n2i.scans.formats.descriptions import read_description
from tests.scans.simulation import write_exchange


@pytest.mark.parametrize("disc", ["ta", "tb"])
def test_fbp_of_a_disc_is_the_organisers(real_data, disc):
    scan = read_scan(real_data / "htc2022" / f"htc2022_{disc}_full.mat", image_size=512)
    image = RayTransform(scan.geometry).fbp(torch.from_numpy(scan.sinograms[0])).numpy()
    inside = np.hypot(*np.ogrid[-255.5:256, -255.5:256]) < 252
    assert np.corrcoef(image[inside], scan.reference.image[inside])[0, 1] >= 0.99
    assert image[inside].mean() == pytest.approx(scan.reference.image[inside].mean(), rel=0.03)
    assert (scan.geometry.views, scan.settings["stripes"], scan.truncated) == (721, False, False)
    assert find_axis(scan.sinograms[0][::6], scan.geometry[::6]).center == pytest.approx(279.5, abs=0.5)


@pytest.mark.parametrize("views", [None, "0:181:2", "1:181:2"])
def test_the_tooths_axis(real_data, views):
    scan = read_scan(real_data / "tooth" / "tooth.h5", views=views)
    assert scan.geometry.center == pytest.approx(296, abs=0.5)
    assert not scan.settings["roll"] and not scan.warnings


@pytest.mark.parametrize("span", [360, 270, 180])
def test_a_discs_span_is_measured_and_its_true_angles_stand(real_data, span):
    scan = read_scan(real_data / "htc2022" / "htc2022_ta_full.mat", center=279.5, direction="as_listed")
    views, geometry = 2 * span + 1, scan.geometry
    sinogram, fan_step = scan.sinograms[0][:views], geometry.axis_spacing * geometry.divergence
    assert measure_span(sinogram, np.linspace(0, 1, views), fan_step) == pytest.approx(span, abs=0.51)
    assert other_span(sinogram, geometry.angles[:views], fan_step) is None and not scan.warnings


def test_no_false_alarm_and_only_the_gel_is_aligned(real_data):
    """Its centre of mass jumps by half a column from view to view."""
    half = {"beam": "parallel", "angles": {"first": 0, "last": 180}}
    for name, geometry in ("savu", half), ("gel/data_72.nxs", None), ("zeiss/txrm_test_chip_tomo.txrm", None):
        scan = read_scan(real_data / "more_scans" / name, geometry=geometry, stripes=False)
        assert not scan.warnings and not scan.settings["yaw"] and not scan.settings["horizontal_axis"]
        assert bool(scan.settings["shifts"]) == ("gel" in name)


def test_the_diamond_file(real_data):
    scan = read_scan(real_data / "diad" / "k11-18014.nxs")
    assert scan.sinograms.shape == (22, 3001, 26)
    assert np.degrees(np.ptp(scan.geometry.angles)) == pytest.approx(180, abs=0.01)
    assert np.exp(-scan.sinograms[:]).mean() == pytest.approx((38314 - 99) / (45317 - 99), abs=0.002)


def test_the_scanners_text_files(real_data):
    nikon = read_description(real_data / "metadata" / "R02_01.xtekct")
    assert (len(nikon.angles.listed), nikon.detector_spacing, nikon.air) == (3142, 0.2, 60000)
    heltomo = read_description(real_data / "metadata" / "heltomo_ct_scan_parameters_template.txt")
    assert (heltomo.angles.listed[1], heltomo.detector_distance) == pytest.approx((0.5, 143.08))


def test_the_tooths_axis_in_one_row_at_a_hundred_photons(real_data, tmp_path):
    tooth = read_scan(real_data / "tooth" / "tooth.h5", center=296, stripes=False)
    light, degrees = 100 * np.exp(-tooth.sinograms[0][:, None]), np.degrees(tooth.geometry.angles)
    noise = np.random.default_rng(0).poisson(light[:, 0]) - light[:, 0]
    counts = light + ndimage.gaussian_filter1d(noise, 0.5)[:, None]  # as behind a scintillator
    path = write_exchange(tmp_path / "scan.h5", counts, degrees, np.full((1, 1, 640), 100))
    assert read_scan(path, stripes=False).geometry.center == pytest.approx(296, abs=0.7)
