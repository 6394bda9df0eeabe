import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from n2i import InputError, RayTransform
from n2i.physics.geometry import Geometry
from n2i.physics.symmetry import SYMMETRIES
from tests.physics import spheres
from tests.physics.cases import difference, evenly, noise, unevenly
from tests.physics.spheres import cone

TINY = cone(unevenly(5), 7, roll=0.1, center=2.7, source_row=2.2, slices=range(-1, 5))


def operators(A):
    x, y = noise(*A.geometry.image_shape), noise(*A.geometry.sinogram_shape).requires_grad_()
    return A(x), A.T(y), A.fbp(y), torch.autograd.grad(A.fbp(y), y, x)[0]


def test_a_roll_that_is_left_out_or_negated_shows():
    geometry = spheres.CONES["rolled"]
    volume, y = spheres.smooth(geometry)
    assert all(difference(RayTransform(geometry.replace(roll=roll))(volume), y) > 0.04 for roll in (0, -0.08))


def test_a_positive_roll_puts_the_axis_on_higher_columns_in_later_rows():
    geometry = cone([0.3], 33, roll=0.1)
    rod = torch.zeros(geometry.image_shape)
    rod[:, 16, 16] = 1
    y = RayTransform(geometry)(rod)[:, 0]
    assert float(y[26] @ torch.arange(33.0) / y[26].sum()) == pytest.approx(16 + 10 * math.tan(0.1), abs=0.02)


@pytest.mark.parametrize("roll", [0, 0.06])
def test_a_ball_comes_back_at_its_value_and_its_place(roll):
    geometry = cone(evenly(90), roll=roll, source_row=14.0)
    volume = RayTransform(geometry).fbp(spheres.ball_projections(geometry, [(4, -3, 5, 5, 2.0)])).numpy()
    places = np.stack(spheres.voxel_centres(geometry), -1)
    distance = np.linalg.norm(places - (4, -3, 5), axis=-1)
    assert volume[distance < 3.5].mean() == pytest.approx(2, rel=0.01)
    assert np.average(places[distance < 7], 0, volume[distance < 7]) == pytest.approx((4, -3, 5), abs=0.05)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 20),
    rows=st.integers(1, 40),
    source=st.floats(0.6, 30),
    center=st.floats(-5, 25),
    source_row=st.floats(-30, 60),
    first=st.integers(-20, 30),
    count=st.integers(1, 40),
)
def test_numba_matches_torch_on_any_geometry(size, rows, source, center, source_row, first, count):
    geometry = cone(unevenly(5), size, source_distance=source * size, center=center, source_row=source_row)
    geometry = geometry.replace(rows=rows, detectors=19, slices=range(first, first + count))
    for fast, plain in zip(
        *(operators(RayTransform(geometry, name)) for name in ("numba", "torch")), strict=True
    ):
        # With the source almost in the grid, float32's rounding alone reaches 2e-4.
        torch.testing.assert_close(fast, plain, rtol=0, atol=5e-4 * max(1, float(plain.detach().abs().max())))


def test_many_views_and_threads_change_nothing():
    A, threads = RayTransform(cone(unevenly(131), 19)), torch.get_num_threads()
    alone = operators(A)
    try:
        torch.set_num_threads(3)
        assert all(torch.equal(*pair) for pair in zip(operators(A), alone, strict=True))
    finally:
        torch.set_num_threads(threads)
    assert max(map(difference, alone, operators(A.replace(backend="torch")))) < 1e-5


def test_fdk_in_parts_is_fdk(monkeypatch):
    A = RayTransform(cone(unevenly(21), 12, roll=0.05, center=8.3))
    whole = operators(A)
    monkeypatch.setattr("n2i.physics.fbp.circular.FILTERED_AT_ONCE", 700)
    assert max(map(difference, operators(A), whole)) < 1e-6


@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize("roll", [0, 0.05])
@pytest.mark.parametrize("slices", [range(-9, -4), range(3), range(20, 29), range(37, 38), range(55, 70)])
def test_a_slab_equals_those_slices_of_the_whole(slices, roll, tall):
    geometry = cone(unevenly(9), 24, roll=roll, center=12.4, source_row=35.3).replace(
        rows=64, slices=range(-9, 70)
    )
    y, (rows, slab) = noise(*geometry.sinogram_shape), geometry.slab(slices)
    whole = RayTransform(geometry).fbp(y, tall=tall)[slices.start + 9 : slices.stop + 9]
    torch.testing.assert_close(
        RayTransform(slab).fbp(y[rows.start : rows.stop], tall=tall), whole, rtol=0, atol=2e-5
    )
    assert len(rows) < 32


@pytest.mark.parametrize("roll", [0, -0.05])
def test_rows_depend_only_on_the_slices_that_they_cross(roll):
    geometry, rows = cone(unevenly(9), 24, roll=roll).replace(rows=64), range(45, 50)
    x, crossed = noise(*geometry.image_shape), geometry.crossed(rows)
    part = RayTransform(geometry.replace(slices=crossed).cropped(rows))(x[crossed.start : crossed.stop])
    assert difference(part, RayTransform(geometry)(x)[45:50]) < 1e-5


def test_one_row_in_the_source_plane_is_the_fan_beam():
    geometry = cone(unevenly(21), center=14.3).replace(rows=1)
    for ours, fans in zip(
        operators(RayTransform(geometry)), operators(RayTransform(geometry.fan)), strict=True
    ):
        assert difference(ours[0], fans) < 1e-5


def test_an_object_taller_and_wider_than_the_field():
    geometry = cone().replace(rows=12)
    large = geometry.replace(image_size=48, slices=range(-8, 20))
    radius = np.hypot(*spheres.voxel_centres(large)[:2])
    A, inner = RayTransform(geometry), torch.tensor(radius[0, 8:-8, 8:-8] < 14)
    tall, wide = (
        RayTransform(large)(torch.tensor(reach - radius).clamp(0, 1).float()) for reach in (15, 23.5)
    )
    assert (
        A.fbp(tall, tall=True)[:, inner & (torch.tensor(radius[0, 8:-8, 8:-8]) < 12)].sub(1).abs().max()
        < 0.05
    )
    errors = [
        float(A.fbp(wide, extend=extend, tall=True)[:, inner].sub(1).abs().max()) for extend in (True, False)
    ]
    assert errors[0] < 0.2 < errors[1] / 2
    short = A.fbp(tall)[:, inner].mean(1) / A.fbp(tall, tall=True)[:, inner].mean(1)
    assert short[0] < 0.98 and short[list(geometry.complete_slices)].min() > 0.995


@pytest.mark.parametrize("symmetry", SYMMETRIES[1::3])
def test_moving_the_object_is_moving_the_scanner(symmetry):
    A, x = RayTransform(TINY), noise(*TINY.image_shape)
    y, moved = symmetry.scan(A(x), A)
    assert difference(moved(symmetry.image(x)), y) < 1e-5


def test_a_cone_survives_json_and_a_change_of_unit():
    geometry = TINY.replace(row_spacing=2.0)
    assert Geometry.from_dict(json.loads(json.dumps(geometry.to_dict()))) == geometry != TINY
    x = noise(*geometry.image_shape)
    assert difference(RayTransform(geometry.scaled(7))(x), 7 * RayTransform(geometry)(x)) < 1e-5
    assert cone().replace(rows=5).slices == range(5) and TINY.replace(rows=5).slices == TINY.slices


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": 0}, "rows"),
        ({"roll": 1.5}, "radians"),
        ({"roll": None}, "roll"),
        ({"row_spacing": -1}, "row_spacing"),
        ({"source_row": math.nan}, "source_row"),
        ({"slices": range(0, 8, 2)}, "consecutive"),
        ({"slices": [1, 2]}, "range"),
    ],
)
def test_an_impossible_cone_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        cone().replace(**changes)


def test_wrong_data_and_back_ends_are_refused():
    with pytest.raises(InputError, match=r"detector row, view, column.*Transpose"):
        RayTransform(TINY).fbp(torch.zeros(5, 7, 7))
    with pytest.raises(InputError, match="cone beam"):
        RayTransform(TINY, "astra")(torch.zeros(TINY.image_shape))


def test_the_ends_of_a_cone_are_weighted_by_the_views_that_see_them():
    """The truth is what a taller detector gives."""
    taller = cone(evenly(90), source_distance=50.0, detector_distance=25.0).replace(rows=28)
    y = spheres.ball_projections(taller, [(9.0, 3.0, 9.5, 3.0, 1.0), (-6.0, -7.0, 4.0, 3.0, 1.0)])
    whole = RayTransform(taller.part(range(19, 22), range(28))).fbp(y)[:, taller.scanned]
    A = RayTransform(taller.part(range(19, 22), range(22)))
    weighted, repeated = (
        A.fbp_share(y[:22], range(90), tall=tall)[:, taller.scanned] for tall in (True, "rows")
    )
    assert (weighted - whole).norm() < 0.8 * (repeated - whole).norm()
