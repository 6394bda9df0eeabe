"""A scan is read by rows and views, and each ray has a weight."""

import pickle

import numpy as np
import pytest

from n2i.scans import blocks, read_scan, stages
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.formats.containers.hdf5 import Hdf5Frames
from n2i.scans.working import working_scan
from tests.scans.corrections.scanner import BEAM, DARK, balls, exposed, measured, scan_of
from tests.scans.corrections.test_together import PHASE, flawed

PLAIN = {"stripes": False, "nonlinear": False, "zingers": False}
VIEWS = [slice(30, 50), slice(None, None, -7), [90, 3, 3, 4, -1], 17, slice(0), np.arange(120) % 5 < 2]


def damaged():
    """Frames, their flat, and where they hold no measurement [row, view, column]."""
    frames, flats = exposed(balls(8)), np.full((1, 8, 96), float(BEAM + DARK))
    frames[:, 2, 40], flats[0, 5, 20], frames[33, 6, 50], frames[34, 0, 7] = 900, DARK, np.nan, 0
    lost = np.zeros((8, 120, 96), bool)
    lost[2, :, 40] = lost[5, :, 20] = lost[6, 33, 50] = lost[0, 34, 7] = True
    return frames, flats, lost


@pytest.mark.parametrize(
    "options",
    [
        PLAIN | {"flux_normalisation": True, "binning": 2, "row_binning": 2, "truncated": False},
        PLAIN | PHASE | {"zingers": True, "deblur": 0.6, "roll": 2, "truncated": True},
        {"stripes": True, "nonlinear": True},
    ],
    ids=["binned", "view by view", "over the views"],
)
def test_a_block_of_views_is_that_part_of_the_whole(tmp_path, monkeypatch, options):
    monkeypatch.setattr(blocks, "READ_VALUES", 3 * 121 * 96)
    monkeypatch.setattr(stages, "BLOCK_VALUES", 2 * 121 * 96)
    frames, flats, _ = damaged()
    frames = np.insert(frames, 40, 0, axis=0)  # a blank view
    degrees = np.insert(np.arange(120) * 1.5, 40, 59)
    scan = working_scan(scan_of(tmp_path, frames, flats, degrees=degrees, fill_nan=True, **options))
    for lazy in scan.sinograms, scan.weights:
        whole = lazy[:]
        for views in VIEWS:
            np.testing.assert_allclose(lazy[1:4, views], whole[1:4, views], 0, 1e-6, strict=True)
            np.testing.assert_allclose(lazy[2, views, 5:], whole[2][views, 5:], 0, 1e-6, strict=True)
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(lazy))[[3, 0], [9, 2]], whole[[3, 0]][:, [9, 2]]
        )


def test_other_views_are_not_read(tmp_path, monkeypatch):
    scan, seen, read = scan_of(tmp_path, exposed(balls(4)), **PLAIN), [], Hdf5Frames.read
    scan.sinograms[:, :1]  # the first such read also looks for stuck pixels

    def counted(self, views, rows):
        seen.extend(range(120)[views])
        return read(self, views, rows)

    monkeypatch.setattr(Hdf5Frames, "read", counted)
    assert scan.sinograms[:, [70, 5, 6, 7]].shape == (4, 4, 96)
    assert seen == [5, 6, 7, 70]


def test_what_is_filled_in_has_no_weight(tmp_path):
    frames, flats, lost = damaged()
    scan = scan_of(tmp_path, frames, flats, fill_nan=True, **PLAIN)
    np.testing.assert_array_equal(scan.weights[:], (~lost).astype(np.float32), strict=True)
    binned = read_scan(scan.path, **scan.settings | {"binning": 2, "row_binning": 4})
    np.testing.assert_array_equal(binned.weights[:], 1 - lost.reshape(2, 4, 120, 48, 2).mean(axis=(1, 4)))
    wide = working_scan(read_scan(scan.path, **scan.settings | {"truncated": True}))
    np.testing.assert_array_equal(wide.weights[:], np.pad(~lost, [(0, 0), (0, 0), (24, 24)]))


def test_replaced_zingers_and_nonlinear_pixels_have_none(tmp_path):
    frames = flawed(12)[1]
    scan = scan_of(tmp_path, frames, stripes=False, flux_normalisation=False)
    weights, changed = scan.weights[:], np.abs(scan.sinograms[:] - measured(frames)) > 1e-5
    assert not weights[..., 30].any() and not weights[changed].any()
    assert changed[weights == 0].mean() > 0.99


def test_weights_turn_with_the_views(tmp_path):
    y = np.zeros((24, 120, 96))
    y[10:15, :, 78:83] = 1
    options = PLAIN | {"roll": 5, "flux_normalisation": False}
    flat = np.full((1, 24, 96), float(BEAM + DARK))
    frames = BEAM * np.exp(-y.transpose(1, 0, 2)) + DARK
    frames[::2, 10:15, 78:83] = 0  # every other view has a gap where the rest have a shadow
    frames[1::4, 10:15, 78:83] = BEAM + DARK
    scan = scan_of(tmp_path, frames, flat, **options)
    shadow, weights = scan.sinograms[:, 3], scan.weights[:, 0]
    np.testing.assert_allclose(weights[6:19, 5:90], 1 - shadow[6:19, 5:90].clip(0, 1), atol=1e-5)
    assert shadow[16, 80] > 0.9 and weights[0, 90] == weights[23, 5] == 0


def test_weights_cost_nothing_unless_they_are_read(tmp_path, monkeypatch):
    scan = scan_of(tmp_path, exposed(balls(2)))
    monkeypatch.delattr(Attenuation, "with_gaps")
    assert working_scan(scan).weights.shape[:2] == (2, 120)
