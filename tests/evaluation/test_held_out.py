import numpy as np
import pytest
import torch

from n2i.evaluation.held_out import MARGIN, KeptViews, judged_slices
from tests.volumes.volumes import BEAMS, geometry_of, scan_of


@pytest.mark.parametrize("beam", BEAMS)
def test_a_few_slices_of_the_truth_predict_the_kept_rows(beam):
    y, geometry, truth = scan_of(beam, rows=60, noise=0)
    views = KeptViews(y, geometry, range(len(y)))
    depth = views.A.geometry.image_shape[0]
    predictions = (views.A(torch.tensor(truth[first : first + depth])) for first in range(60 - depth))
    assert depth <= 8 and min((each - views.y).norm() for each in predictions) < 0.02 * views.y.norm()
    assert sorted([*views.seen, *views.held]) == list(range(geometry.views))


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("asked", [range(3, 9), [55], [2, 20, 21, 22, 40], range(60)])
def test_the_judged_slices_are_among_those_asked_for(beam, asked):
    y, geometry, _ = scan_of(beam, rows=60)
    judged = judged_slices(y, geometry.stacked(60), asked, voxels=1e8)
    assert judged
    assert set(judged) <= set(asked)


def test_air_is_not_judged():
    y = np.zeros((200, 48, 512), np.float32)
    y[160:, :, 100:200] = 1
    assert judged_slices(y, geometry_of("parallel", size=512).stacked(200), range(200), 1e8).start >= 160


def test_a_large_cone_is_judged_as_near_to_the_slices_asked_for_as_memory_allows():
    geometry, asked = geometry_of("cone", rows=1024, size=1024), range(900, 1000)
    ample, short = (judged_slices(None, geometry, asked, voxels) for voxels in (1e10, 1e8))
    assert ample == range(900, 904)
    assert 520 < short.start < 800
    assert abs(judged_slices(None, geometry, range(1024), 1e10).start - 510) <= 1


def test_a_cone_is_judged_away_from_the_ends_that_views_miss():
    geometry, y = geometry_of("cone", rows=48, size=512), np.zeros((48, 48, 512), np.float32)
    y[:16, :, 100:200] = 1
    judged, whole = judged_slices(y, geometry, range(48), 1e9), geometry.complete_slices
    assert whole.start + MARGIN <= judged.start < 20
    wide = geometry_of("cone", rows=48, size=1024)  # only its ends are cheap
    assert 24 in judged_slices(None, wide, range(48), 1e9)
