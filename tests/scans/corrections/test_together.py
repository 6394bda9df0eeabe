"""What holds for all the corrections."""

import pickle

import numpy as np
import pytest
import yaml

from n2i import InputError
from n2i.scans import read_scan, stages
from n2i.scans.corrections import survey
from tests.scans.corrections.scanner import (
    DEGREES,
    balls,
    corrections,
    exposed,
    measured,
    rms,
    rows_of,
    scan_of,
)
from tests.scans.simulation import DISCS, project

PHASE = {"paganin": 100, "energy": 20, "propagation": 10, "pitch": 0.002}
OBJECTS = {
    "a wire on the axis": [(0, 0, 40, 0.01), (0, 0, 0.6, 0.4)],
    "a wire beside the axis": [(0, 0, 40, 0.01), (0, 1.5, 0.6, 0.4)],
    "a wire far out": [*DISCS, (25, 12, 0.5, 0.6)],
    "a thin tube, off the axis": [(0.3, 1, 30, 0.2), (0.3, 1, 29, -0.2)],
    "a cylinder, off the axis": [(0.4, 0, 35, 0.03)],
    "a battery": [(0.3, 0.4, radius, 0.03 * (-1) ** k) for k, radius in enumerate(np.arange(42, 2, -2.3))],
}


def flawed(rows):
    """The truth, and frames with all that is corrected in blocks."""
    rng, truth = np.random.default_rng(3), balls(rows)
    y = truth + 0.02 * rng.standard_normal((rows, 1, 96))
    y[..., 30] += 2.5 * (y[..., 30] - y[..., 30].mean())
    y[:, :, 60:70] += 0.3
    frames = exposed(y)
    return truth, np.where(rng.random(frames.shape) < 0.003, 60_000, frames)


@pytest.mark.parametrize("beam", [300, 1e6])
@pytest.mark.parametrize("name", OBJECTS)
def test_a_clean_scan_is_left_alone(tmp_path, name, beam):
    frames = exposed(rows_of(project(DEGREES, discs=OBJECTS[name]), 8), beam)
    scan = scan_of(tmp_path, frames, beam=beam)
    assert not corrections(scan)
    np.testing.assert_allclose(scan.sinograms[:], measured(frames, beam), atol=1e-5)


@pytest.mark.parametrize("name", ["htc2022/htc2022_ta_full.mat", "htc2022/htc2022_solid_disc_full.mat"])
def test_clean_real_scans_are_left_alone(real_data, name):
    assert not corrections(read_scan(real_data / name))


def test_flaws_are_found_together_from_a_part_of_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "BAND_VALUES", 1)
    truth, frames = flawed(40)
    scan = scan_of(tmp_path, frames)
    assert corrections(scan) == {"zingers", "nonlinear", "stripes"}
    assert rms(scan.sinograms[:] - truth) < 0.02


def test_a_row_does_not_depend_on_its_block(tmp_path, monkeypatch):
    scan = scan_of(tmp_path, flawed(70)[1], **PHASE, beam_hardening="1,0.1")
    whole = scan.sinograms[:]
    monkeypatch.setattr(stages, "BLOCK_VALUES", 1)
    monkeypatch.setattr(stages, "HELD_VALUES", 40 * 120 * 96)  # so that some blocks lie on disk
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scan.sinograms))[:], whole, atol=1e-5)
    assert yaml.safe_load(yaml.safe_dump(scan.settings)) == scan.settings


def test_noise_stays_independent_between_views(tmp_path):
    truth, frames = flawed(24)
    noise = scan_of(tmp_path, frames).sinograms[:] - truth
    noise = (noise - noise.mean(axis=1, keepdims=True))[..., np.r_[:28, 33:96]]
    noise = noise.clip(-0.04, 0.04)
    for lag in (1, 2, 7):
        assert abs(np.mean(noise[:, lag:] * noise[:, :-lag]) / np.mean(noise**2)) < 0.02


@pytest.mark.parametrize("shape", [(2, 1, 4), (3, 2, 17), (12, 1, 36), (13, 7, 40)])
def test_tiny_and_featureless_scans_survive_every_correction(tmp_path, shape):
    frames, degrees = np.full(shape, 15_100.0), np.arange(shape[0]) * 180 / shape[0]
    on = {
        "zingers": True,
        "nonlinear": True,
        "stripes": True,
        "flux_normalisation": False,
        "center": shape[2] / 2,
    }
    scan = scan_of(tmp_path, frames, degrees=degrees, **on, **PHASE | {"paganin": 10})
    np.testing.assert_allclose(scan.sinograms[:], measured(frames), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"zingers": "no"}, "True or False"),
        ({"paganin": -1}, "δ/β"),
        ({"paganin": 100, "energy": 20}, "--propagation.*--pitch"),
        (PHASE | {"pitch": 2e-6}, "Check the units"),
        ({"beam_hardening": "0,1,0.1"}, "no constant term"),
        ({"beam_hardening": "automatic"}, "'auto'"),
        ({"beam_hardening": 0.1}, "coefficients"),
        ({"beam_hardening": [1, -2]}, "falls before"),
        ({"beam_hardening": "auto", "truncated": True}, "whole object"),
    ],
)
def test_bad_settings_say_what_to_give(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        scan_of(tmp_path, exposed(balls(2)), **options)
