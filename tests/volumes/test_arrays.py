import numpy as np
import pytest
import torch

import n2i
from tests.volumes.volumes import BEAMS, Heard, error, scan_of


@pytest.mark.parametrize("beam", BEAMS)
def test_fbp_is_the_transforms_for_arrays_and_tensors(beam):
    y, geometry, _ = scan_of(beam)
    expected = n2i.RayTransform(geometry).fbp(torch.tensor(y))
    torch.testing.assert_close(n2i.reconstruct(torch.tensor(y), geometry, "fbp"), expected)
    double = n2i.reconstruct(np.asfortranarray(y, np.float64), geometry, "fbp", memory="2MB")
    assert double.dtype == np.float64
    np.testing.assert_allclose(double, expected, atol=2e-5)


def test_one_sinogram_gives_one_image_and_a_cone_its_own_slices():
    y, geometry, _ = scan_of("fan")
    assert np.array_equal(n2i.reconstruct(y[7], geometry, "fbp"), n2i.reconstruct(y[7:8], geometry, "fbp")[0])
    y, cone, _ = scan_of("cone")
    part = cone.replace(slices=range(-2, 9))
    expected = n2i.RayTransform(part).fbp(torch.tensor(y))
    np.testing.assert_allclose(n2i.reconstruct(y, part, "fbp"), expected, atol=2e-5)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_tv_picks_its_weight_and_halves_fbps_error(beam):
    y, geometry, truth = scan_of(beam, rows=16, size=24, views=40)
    before = y.copy()
    tv, fbp = (n2i.reconstruct(y, geometry, method) for method in ("tv", "fbp"))
    assert error(tv, truth) < 0.6 * error(fbp, truth)
    assert np.array_equal(y, before)


def test_it_learns_from_the_array_in_silence_and_leaves_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y, geometry, truth = scan_of("parallel", size=48, views=90)
    image = n2i.reconstruct(y[10], geometry, minutes=0.02)
    assert error(image, truth[10]) < 0.8 * error(n2i.reconstruct(y[10], geometry, "fbp"), truth[10])
    assert not list(tmp_path.iterdir())
    assert not capsys.readouterr().out


def test_given_weights_need_no_training():
    y, geometry, truth = scan_of("cone", rows=4, size=48, views=90)
    heard = Heard()
    volume = n2i.reconstruct(y, geometry, weights="walnut", progress=heard)
    assert error(volume, truth) < error(n2i.reconstruct(y, geometry, "fbp"), truth)
    assert heard.said == ["Using the slice network, since its weights are given."]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y.transpose(1, 0, 2), {}, r"shape \(48, 20, 32\).*Transpose"),
        (lambda y: y[0], {}, "detector row, view, column"),
        (lambda y: y * np.nan, {}, "NaN"),
        (lambda y: y.astype(complex), {}, "real numbers"),
        (np.array, {"method": "fpb"}, "Did you mean 'fbp'"),
        (np.array, {"method": "fbp", "weights": "walnut"}, "belongs to --method learned"),
        (np.array, {"minutes": "5"}, "--minutes"),
        (np.array, {"memory": "lots"}, "--memory"),
        (np.array, {"memory": 0}, "--memory"),
        (np.array, {"accelerator": "tpu"}, "--accelerator is 'tpu'"),
    ],
)
def test_bad_input_is_named(change, options, message):
    y, geometry, _ = scan_of("cone")
    with pytest.raises(n2i.InputError, match=message):
        n2i.reconstruct(change(y), geometry, **options)
