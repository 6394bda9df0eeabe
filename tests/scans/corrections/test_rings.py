"""Stripes and nonlinear pixels."""

import re

import numpy as np
import pytest
from scipy import ndimage

from n2i.scans import read_scan
from n2i.scans.corrections.kernels import running_median
from n2i.scans.corrections.rings.stripes import Stripes
from tests.scans.corrections.scanner import (
    BEAM,
    DEGREES,
    TRUTH,
    balls,
    corrections,
    exposed,
    measured,
    rms,
    rows_of,
    scan_of,
)
from tests.scans.simulation import DISCS, finding, project

TIMES = np.linspace(0, 1, len(DEGREES))[:, None]
COLUMN = np.arange(96)
PATTERN = 0.02 * np.random.default_rng(1).standard_normal((24, 1, 96))


def band(start, stop, height):
    return height * ((start <= COLUMN) & (stop > COLUMN))


def fine(offsets):
    """The part that makes rings."""
    return offsets - ndimage.gaussian_filter1d(offsets, 3, axis=-1)


def test_the_running_median_is_scipys():
    values = np.random.default_rng(0).integers(0, 9, (40, 30)).astype(np.float32)
    np.testing.assert_array_equal(
        running_median(values, 0), ndimage.median_filter(values, (7, 1), mode="nearest")
    )


@pytest.mark.parametrize(
    ("error", "left"),
    [
        (PATTERN, 0.4),
        (PATTERN[0], 0.7),
        (2 * ndimage.gaussian_filter(PATTERN, (0.6, 0, 0.6)), 0.55),
        (2 * PATTERN * TIMES, 0.4),
        (band(20, 21, 0.1) + band(60, 63, -0.08), 0.3),
        (band(16, 28, 0.08), 0.3),
        (band(16, 28, 0.15) * (0.3 + TIMES), 0.3),
    ],
    ids=["each pixel", "each column", "blurred", "each pixel drifts", "narrow", "wide", "wide and drifting"],
)
def test_stripes_are_removed(tmp_path, error, left):
    clean, error = measured(exposed(balls(24))), np.broadcast_to(error, (24, 120, 96))
    frames = BEAM * np.exp(-clean - error).transpose(1, 0, 2) + 100
    scan = scan_of(tmp_path, frames, nonlinear=False)
    assert corrections(scan) == {"stripes"}
    assert rms(fine(scan.sinograms[:] - clean)) < left * rms(fine(error))
    np.testing.assert_allclose(
        scan_of(tmp_path, frames, stripes=False, nonlinear=False).sinograms[:], clean + error, atol=1e-5
    )


def test_a_wide_stripe_with_soft_edges_is_removed(tmp_path):
    clean = project(DEGREES, columns=960, discs=[(10 * x, 10 * y, 10 * r, mu / 10) for x, y, r, mu in DISCS])
    error = ndimage.gaussian_filter1d(0.1 * (np.abs(np.arange(960) - 300) < 30), 2.5)
    scan = scan_of(tmp_path, exposed(rows_of(clean + error, 1)), center=479.5)
    assert rms((scan.sinograms[:] - clean).mean(axis=1)) < 0.55 * rms(error)


def one_row_less(error, discs, span=180):
    """What the filter leaves of an error [column] in one sinogram."""
    clean = project(np.arange(96) * span / 96, columns=len(error), discs=discs)
    y = (clean + error + np.random.default_rng(0).normal(0, 0.004, clean.shape))[None].astype(np.float32)
    axes = np.array([(len(error) - 1) / 2])
    return (Stripes.measure(y, axes, np.arange(96), 1.5).remove(y, axes)[0] - clean).mean(axis=0)


def test_a_faint_blurred_pattern_is_removed_from_one_row():
    error = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.015, 400), 1.5)
    discs = [(-60, 20, 70, 0.008), (-40, 50, 20, 0.004), (30, -20, 25, 0.01)]
    assert rms(fine(one_row_less(error, discs, 360))) < 0.4 * rms(fine(error))


def test_broad_rings_are_removed():
    rng = np.random.default_rng(0)
    broad = ndimage.gaussian_filter1d(rng.normal(0, 0.1, 1200), 8)
    broad -= ndimage.gaussian_filter1d(broad, 30)
    left = one_row_less(broad + rng.normal(0, 0.004, 1200), [(30, 50, 900, 0.001), (200, 0, 40, 0.001)])
    assert rms(left) < 0.5 * rms(broad)


@pytest.mark.parametrize("place", [(0, 0), (2, 3)])
def test_concentric_shells_are_not_taken_for_rings(place):
    shells = [(*place, radius, 0.001 * (-1) ** k) for k, radius in enumerate(range(560, 10, -45))]
    error = np.random.default_rng(1).normal(0, 0.006, 1200)
    assert rms(one_row_less(0 * error, shells)) < 0.0005  # the noise's own mean is 0.0004
    assert rms(one_row_less(error, shells)) < 0.8 * rms(error)


def test_the_tooth_loses_the_rings_in_its_air(real_data):
    before, after = (read_scan(real_data / "tooth/tooth.h5", stripes=on).sinograms[0] for on in (False, None))
    assert rms(fine(after.mean(axis=0))[:90]) < 0.3 * rms(fine(before.mean(axis=0))[:90])


def test_neighbouring_rows_show_a_stripe_that_one_row_hides(tmp_path):
    truth, error = rows_of(project(DEGREES, discs=DISCS[:1]), 24), band(30, 31, 0.05)
    scan = scan_of(tmp_path, exposed(truth + error, 1000), beam=1000)
    assert abs((scan.sinograms[:] - truth)[..., 30].mean()) < 0.012


def test_layers_across_the_axis_outlast_the_filter(tmp_path):
    layers = 0.03 * (np.arange(24) % 2)[:, None, None] * (TRUTH > 0)
    scan = scan_of(tmp_path, exposed(TRUTH + layers + PATTERN))
    contrast = scan.sinograms[1::2][..., 30:66].mean() - scan.sinograms[::2][..., 30:66].mean()
    assert scan.settings["stripes"] and contrast == pytest.approx(0.03, rel=0.15)


def test_views_in_any_order_lose_the_same_stripes(tmp_path):
    frames, order = exposed(balls(24) + PATTERN), np.random.default_rng(0).permutation(len(DEGREES))
    expected = scan_of(tmp_path, frames).sinograms[:][:, order]
    np.testing.assert_allclose(
        scan_of(tmp_path, frames[order], degrees=DEGREES[order]).sinograms[:], expected, atol=1e-3
    )


SOFT_DISCS = project(DEGREES, discs=[(4, -6, 34, 0.02), (14, 6, 14, 0.015)])
FAULTS = {
    "too steep": lambda y: y + 2.5 * (y - np.median(y)),
    "hardly responds": lambda y: y - 0.8 * (y - np.median(y)),
    "flickers": lambda y: y + 0.1 * np.random.default_rng(2).standard_normal(y.shape),
    "fails halfway": lambda y: y + 0.3 * (TIMES > 0.5),
}


@pytest.mark.parametrize(
    ("fault", "columns"),
    [*((fault, [25]) for fault in FAULTS), ("too steep", [25, 70]), ("flickers", [62, 63])],
)
def test_a_nonlinear_pixel_takes_its_neighbours_values(tmp_path, fault, columns):
    y = rows_of(SOFT_DISCS)
    y[1][:, columns] = FAULTS[fault](SOFT_DISCS[:, columns])
    frames = exposed(y)
    scan = scan_of(tmp_path, frames, zingers=False, stripes=False)
    assert corrections(scan) == {"nonlinear"}
    named = finding(scan, "Nonlinear pixels").finding.partition("columns")[2]
    assert list(map(int, re.findall(r"\d+", named))) == columns
    assert rms((scan.sinograms[1] - SOFT_DISCS)[:, columns]) < 0.4 * rms((y[1] - SOFT_DISCS)[:, columns])
    np.testing.assert_allclose(scan.sinograms[::2], measured(frames)[::2], atol=1e-5)


def test_the_neutron_sinogram_loses_its_three_bad_columns(real_data):
    folder = real_data / "more_scans" / "neutron"
    before, after = (read_scan(folder, nonlinear=on).sinograms[0] for on in (False, None))
    assert np.flatnonzero((before != after).any(axis=0)).tolist() == [139, 314, 346]
    assert np.abs(np.diff(after.mean(axis=0), 2)).max() < 0.15 * np.abs(np.diff(before.mean(axis=0), 2)).max()
