import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import n2i
from n2i.evaluation.held_out import SMOOTHINGS, KeptViews
from tests.volumes.volumes import BEAMS, error, scan_of


def judged(y, geometry, truth):
    views = KeptViews(y, geometry, range(len(y)))
    fbp = n2i.RayTransform(geometry)[views.seen].fbp(torch.tensor(y[:, views.seen])).numpy()
    return views, fbp, views.judge(truth[views.slices], fbp[views.around])


@pytest.mark.parametrize("beam", BEAMS)
def test_the_truth_predicts_clean_views_from_a_few_slices(beam):
    y, geometry, truth = scan_of(beam, rows=60, noise=0)
    views, _, judgement = judged(y, geometry, truth)
    assert judgement.errors["result"] < 1e-6 * judgement.errors["fbp"]
    assert len(views.slices) <= 8


@pytest.mark.parametrize("beam", BEAMS)
def test_the_rival_is_near_the_gaussian_that_the_truth_would_pick(beam):
    y, geometry, truth = scan_of(beam, rows=32, size=48, views=120, noise=0.15)
    views, fbp, judgement = judged(y, geometry, truth)

    def true_error(within, along):
        return error(gaussian_filter(fbp, (along, within, within))[views.slices], truth[views.slices])

    best = min(true_error(within, along) for within in SMOOTHINGS[:9] for along in SMOOTHINGS[::2])
    assert true_error(judgement.smoothing, judgement.axial_smoothing) < 1.15 * best
    assert judgement.errors["result"] < judgement.errors["smoothed_fbp"] < judgement.errors["fbp"]


def test_slices_that_are_unlike_are_not_mixed_and_air_is_not_judged():
    y, geometry, truth = scan_of("parallel", rows=8, noise=0.02)
    signs = np.r_[np.zeros(24), 1, -1, 1, -1, 1, -1].astype(np.float32)[:, None, None]
    views, _, judgement = judged(signs * y[4], geometry, signs * truth[4])
    assert views.slices.start >= 24
    assert judgement.axial_smoothing == 0
