"""The measures of `make bench SECTIONS=values`, on shapes with known answers."""

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks import morphometry
from n2i.data.materials import cover

PLACES = np.indices((40, 40, 40)) - 19.3
EVERYWHERE = np.ones(PLACES[0].shape, bool)
BALL = 12 - np.linalg.norm(PLACES, axis=0)  # each voxel's depth in it


@pytest.mark.parametrize("normal", [(1, 0, 0), (0.6, 0, 0.8), (2 / 3, 2 / 3, 1 / 3)])
def test_plates_have_their_thickness_and_porosity_at_any_tilt(normal):
    plates = 2 + 3 * cover(2 - np.abs(np.tensordot(normal, PLACES, 1) % 10 - 5))
    sample = np.abs(PLACES + 0.3).max(0) < 15.2 if normal[0] < 1 else np.abs(PLACES + 0.8).max(0) < 15
    threshold = morphometry.otsu(plates, sample)
    assert morphometry.porosity(plates > threshold, sample) == pytest.approx(0.6, abs=0.03)
    assert morphometry.wall_thickness(plates, threshold, sample) == pytest.approx(4, rel=0.05)


def test_a_ball_is_as_thick_as_its_volume_and_surface_say():
    assert morphometry.wall_thickness(cover(BALL), 0.5, EVERYWHERE) == pytest.approx(8, rel=0.02)
    assert np.isnan(morphometry.wall_thickness(0 * BALL, 0.5, EVERYWHERE))


@pytest.mark.parametrize("sigma", [0.6, 1.3])
def test_a_gaussian_edge_has_its_width_and_no_overshoot(sigma):
    width, overshoot = morphometry.edge(2 + 3 * ndtr(BALL / sigma), BALL, EVERYWHERE)
    assert width == pytest.approx(2.563 * sigma, rel=0.03)
    assert overshoot < 0.002


@pytest.mark.parametrize("side", [1, -1])
def test_a_bright_skin_or_a_dark_halo_is_overshoot(side):
    volume = cover(BALL) + side * 0.08 * (np.abs(BALL - 2 * side) < 1)
    assert morphometry.edge(volume, BALL, EVERYWHERE)[1] == pytest.approx(0.08, abs=0.002)


def test_only_islands_and_holes_that_are_not_there_are_false_specks():
    truth = BALL > 0
    truth[2, 2, 2] = True
    solid = (BALL > 0.7) | (truth & (BALL < -5))
    solid[36, 3, 3:5], solid[20, 20, 20] = True, False
    assert morphometry.false_specks(solid, truth, EVERYWHERE) == pytest.approx(2e6 / 40**3)


def test_a_core_is_clear_of_the_edge():
    assert 1 < BALL[morphometry.core(BALL > 0)].min() < 2
