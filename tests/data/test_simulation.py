"""Limited angles and a scintillator, in slices and volumes."""

import numpy as np
import pytest
import torch

from n2i import InputError
from n2i.data import Sinograms, Volumes
from n2i.data.phantoms import phantom
from n2i.data.simulation import Simulation


def correlation(values, axis):
    values = np.moveaxis(np.asarray(values), axis, 0)
    return np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]


def span(geometry):
    return np.degrees(np.ptp(geometry.angles)) * geometry.views / (geometry.views - 1)


def scans(**settings):
    return [batch[0] for batch in Volumes(size=16, scans=3, **settings).test_dataloader()]


@pytest.mark.parametrize("noise", [{"noise": 0.3}, {"photons": 100}])
def test_a_scintillator_correlates_the_noise_along_the_detector_alone(noise):
    first, second = (Simulation(views=200, blur=1, **noise).scan(phantom(0, 24), name) for name in "ab")
    assert correlation(first - second, 1) == pytest.approx(np.exp(-1 / 4), abs=0.03)
    assert abs(correlation(first - second, 0)) < 0.05


def test_the_views_span_the_arc():
    geometries = [Simulation(beam=beam, arc=75).geometry(24) for beam in ("fan", "parallel")]
    assert [span(each) for each in geometries + [g.geometry for g in scans(arc=75)]] == pytest.approx(
        [75] * 5
    )


def test_other_physics_is_other_data(tmp_path):
    for make in (lambda **k: Sinograms("phantoms", image_size=16, views=8, cache=tmp_path, **k), Volumes):
        assert len({make(**each).fingerprint("test") for each in ({}, {"arc": 90}, {"blur": 1})}) == 3
        for bad in ({"arc": 0}, {"arc": 400}, {"blur": -1}, {"blur": float("nan")}):
            with pytest.raises(InputError, match=f"data.{next(iter(bad))} is"):
                make(**bad)


def test_blur_smooths_the_scans_of_the_same_volumes():
    for sharp, blurred in zip(scans(blur=0), scans(blur=1.5), strict=True):
        assert torch.equal(sharp.truth, blurred.truth)
        for axis in (1, 3):
            assert blurred.sinogram.diff(2, axis).std() < sharp.sinogram.diff(2, axis).std() / 2


def test_volumes_are_tested_on_the_same_scans_whatever_the_split():
    assert Volumes(split="1:3").fingerprint("test") == Volumes(split="4:1").fingerprint("test")
    for one, other in zip(scans(split="1:3"), scans(split="4:1"), strict=True):
        assert torch.equal(one.sinogram, other.sinogram)
