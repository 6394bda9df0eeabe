import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from n2i.physics.symmetry import SYMMETRIES, Symmetry
from n2i.physics.transform import RayTransform
from tests.networks.small import GEOMETRIES, fan, parallel
from tests.physics.cases import noise


@st.composite
def geometries(draw):
    size, random = draw(st.integers(4, 13)), np.random.default_rng(draw(st.integers(0, 1000)))
    center = draw(st.sampled_from([None, size + random.uniform(-2, 2)]))
    return draw(st.sampled_from([fan, parallel]))(size, angles=random.uniform(-7, 7, 9), center=center)


def test_a_turn_is_anticlockwise_and_comes_before_the_mirror():
    x = torch.tensor([[1, 2], [3, 4]])
    assert Symmetry(1).image(x).tolist() == [[2, 4], [1, 3]]
    assert Symmetry(1, mirrored=True).image(x).tolist() == [[4, 2], [3, 1]]


def test_the_eight_differ_and_each_is_undone():
    x = noise(2, 5, 5)
    assert len({tuple(each.image(x).flatten().tolist()) for each in SYMMETRIES}) == 8
    assert all(torch.equal(each.restore(each.image(x)), x) for each in SYMMETRIES)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(geometries())
def test_the_moved_scan_is_the_scan_of_the_moved_object(geometry):
    A, x = RayTransform(geometry), noise(2, *geometry.image_shape).double()
    for symmetry in SYMMETRIES:
        y, moved = symmetry.scan(A(x), A)
        torch.testing.assert_close(moved(symmetry.image(x)), y)


@pytest.mark.parametrize("weighting", ["exact", "odl"])
@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_fbp_of_a_moved_scan_is_the_moved_fbp(geometry, weighting):
    A, y = RayTransform(geometry, weighting=weighting), noise(*geometry.sinogram_shape).double()
    for symmetry in SYMMETRIES:
        moved_y, moved = symmetry.scan(y, A)
        torch.testing.assert_close(symmetry.restore(moved.fbp(moved_y)), A.fbp(y), atol=1e-5, rtol=1e-5)
