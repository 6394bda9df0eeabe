import numpy as np
import pytest

from n2i.scans.corrections.zingers import find_zingers, has_zingers, remove_zingers
from tests.scans.corrections.scanner import (
    BEAM,
    DARK,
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


def hits(shape, share=0.002, seed=1):
    return np.random.default_rng(seed).random(shape) < share


@pytest.mark.parametrize("rows", [1, 2, 3, 12])
def test_zingers_are_removed_and_counted(tmp_path, rows):
    clean = exposed(rows_of(TRUTH, rows))
    hit = hits(clean.shape)
    frames = np.where(hit, 60_000, clean)
    scan = scan_of(tmp_path, frames)
    left = (scan.sinograms[:] - measured(clean)).transpose(1, 0, 2)
    assert corrections(scan) == {"zingers"}
    assert np.abs(left[hit]).max() < 0.2 and np.abs(left[~hit]).max() < 1e-5
    assert f"hit {hit.sum()} of" in finding(scan, "Zingers").finding
    np.testing.assert_allclose(
        scan_of(tmp_path, frames, zingers=False).sinograms[:], measured(frames), atol=1e-5
    )


def test_a_spot_goes_with_its_halo():
    clean = measured(exposed(balls(11)))
    y = clean.copy()
    y[4:7, 10, 30:33] -= np.outer([0.4, 1, 0.4], [0.5, 1.2, 0.5])
    assert rms(remove_zingers(y.copy()) - clean) < 0.4 * rms(y - clean)


def test_a_wire_a_bead_and_a_slanted_crack_stay_among_zingers():
    y = rows_of(project(DEGREES, discs=[*DISCS, (20, 5, 0.5, 0.8)]), 15)
    y[7] += project(DEGREES, discs=[(-10, 8, 0.6, 1.0)])
    for row in range(15):
        y[row] -= project(DEGREES, discs=[(-5 + 0.5 * row, 0, 0.7, 0.25)])
    clean = exposed(y)
    hit = hits(clean.shape)
    found = find_zingers(measured(np.where(hit, 60_000, clean))).transpose(1, 0, 2)
    assert found[hit].all() and (found & ~hit).sum() < 0.1 * hit.sum()
    assert not has_zingers(measured(clean))


def test_a_view_is_mended_from_itself_alone():
    y = measured(np.where(hits((120, 5, 96), 0.01), 60_000, exposed(balls(5))))
    np.testing.assert_array_equal(remove_zingers(y[:, 7:8].copy()), remove_zingers(y.copy())[:, 7:8])


def test_a_single_flat_loses_its_zingers_and_keeps_its_sensitive_pixels(tmp_path):
    gains = np.ones((5, 96))
    gains[1, 20] = 1.6
    clean = exposed(rows_of(TRUTH, 5), BEAM * gains)
    flat = BEAM * gains[None] + DARK
    flat[0, [0, 3], [60, 33]] = 60_000
    scan = scan_of(tmp_path, clean, flat)
    assert corrections(scan) == {"zingers"}
    assert "2 pixels of the flats" in finding(scan, "Zingers").finding
    assert rms(scan.sinograms[:] - measured(clean, BEAM * gains)) < 1e-4
