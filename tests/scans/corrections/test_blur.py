import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from n2i.errors import InputError
from n2i.scans import read_scan
from n2i.scans.corrections.blur import Deblur, is_wide, noise_correlation
from tests.scans.corrections.scanner import DEGREES, balls, corrections, exposed, measured, rms, scan_of
from tests.scans.simulation import finding, write_array

BEAM = 2000
FRAMES = exposed(balls(24), BEAM)
SHARP = measured(FRAMES, BEAM)


def blurred(width, frames=FRAMES):
    return gaussian_filter(frames, (0, width, width))


@pytest.mark.parametrize("width", [0.45, 0.7, 1.0])
def test_the_noise_gives_the_width(tmp_path, width):
    scan = scan_of(tmp_path, blurred(width), beam=BEAM, deblur="auto")
    assert scan.settings["deblur"] == pytest.approx(width, abs=0.04)
    corrections(scan)


def test_the_scan_of_a_sharp_detector_comes_back(tmp_path):
    left, undone = (scan_of(tmp_path, blurred(0.6), beam=BEAM, deblur=given) for given in (None, 0.6))
    assert rms(undone.sinograms[:] - SHARP) < 0.1 * rms(left.sinograms[:] - SHARP)


def test_a_blur_is_named_and_left_unless_asked_for(tmp_path):
    scan = scan_of(tmp_path, blurred(0.7), beam=BEAM)
    assert "--deblur auto" in finding(scan, "Detector blur").finding
    np.testing.assert_allclose(scan.sinograms[:], measured(blurred(0.7), BEAM), atol=1e-5)


@pytest.mark.parametrize(("width", "undone"), [(0, False), (0.5, False), (0.7, True), (1.0, True)])
def test_only_a_wide_blur_is_undone_unasked(width, undone):
    assert is_wide(measured(blurred(width), BEAM), np.arange(len(DEGREES))) == undone


@pytest.mark.parametrize("skip", [1, 4, 12])
def test_an_object_without_noise_does_not_pass_for_a_wide_blur(skip):
    y = measured(exposed(balls(24), 1e12), 1e12)[:, ::skip]
    assert not is_wide(y, np.arange(y.shape[1]))


def test_an_object_that_changes_between_views_as_noise_would_does_not_pass_for_a_wide_blur():
    rng, views = np.random.default_rng(0), np.arange(160)
    texture = 0.1 * gaussian_filter(rng.standard_normal((1, 160, 256)), (0, 0, 1))
    shadow = np.abs(np.arange(256) - 128) < 100
    assert is_wide(texture, views)
    assert not is_wide(texture * shadow + 1e-3 * rng.standard_normal(texture.shape), views)
    assert not is_wide(texture[:, :40], views[:40])


def test_a_sharp_detector_is_left_as_it_is(tmp_path):
    assert "Detector blur" not in [step.name for step in scan_of(tmp_path, FRAMES, beam=BEAM).steps]
    assert rms(scan_of(tmp_path, FRAMES, beam=BEAM, deblur="auto").sinograms[:] - SHARP) < 1e-3


def test_views_in_any_order_give_the_same_correlation():
    y, shuffle = measured(blurred(0.7), BEAM), np.random.default_rng(0).permutation(len(DEGREES))
    assert noise_correlation(y[:, shuffle], np.argsort(shuffle)) == noise_correlation(y, np.sort(shuffle))


def test_a_row_needs_only_the_margin_and_a_level_stays():
    stage = Deblur(0.7, 0.7)
    part = stage(SHARP[12 - stage.margin : 13 + stage.margin].copy())
    np.testing.assert_allclose(part[stage.margin], stage(SHARP.copy())[12], atol=1e-5)
    np.testing.assert_allclose(stage(np.full((2, 3, 5), 2, np.float32)), 2, rtol=1e-5)


def test_a_scan_without_noise_cannot_tell(tmp_path):
    path = write_array(tmp_path, np.tile(np.hanning(96), (len(DEGREES), 2, 1)), DEGREES)
    with pytest.raises(InputError, match="Give the blur's σ"):
        read_scan(path, values="line_integrals", center=47.5, roll=0, deblur="auto")


@pytest.mark.parametrize("given", [-1, 2.5, True, "yes", float("nan"), [1]])
def test_a_bad_width_is_refused(tmp_path, given):
    with pytest.raises(InputError, match="--deblur is"):
        scan_of(tmp_path, FRAMES, deblur=given)
