"""What every volume's geometry answers, and the grid."""

import pickle

import numpy as np
import pytest
import torch

from n2i import Grid, InputError, RayTransform
from n2i.physics.geometry import Geometry
from tests.physics.cases import difference, evenly, fan, noise, parallel, unevenly
from tests.physics.spheres import cone, voxel_centres

VOLUMES = {
    "stack": parallel(evenly(12, 180), 12).stacked(14),
    "fans, other slices": fan(unevenly(13), 12).stacked(14, 0.3).replace(slices=range(-2, 11)),
    "cone, short scan": cone(evenly(14, 240), 14, source_row=4.2, slices=range(-2, 15)),
    "cone, rolled, offset": cone(evenly(12), 24, roll=0.1, center=8.3).replace(image_size=12),
}
every_volume = pytest.mark.parametrize("geometry", VOLUMES.values(), ids=VOLUMES)


def pieces(whole, length):
    return [whole[first : first + length] for first in range(0, len(whole), length)]


def of(array, held, wanted):
    return array[wanted.start - held.start : wanted.stop - held.start]


@every_volume
def test_parts_add_up_to_the_whole(geometry):
    x, rows = noise(*geometry.image_shape, dtype=torch.float64), range(geometry.rows)
    found = [
        sum(RayTransform(geometry.part(s, r))(of(x, geometry.slices, s)) for s in pieces(geometry.slices, 5))
        for r in pieces(rows, 6)
    ]
    assert difference(torch.cat(found), RayTransform(geometry)(x)) < 1e-7


@every_volume
def test_slices_need_only_their_rays_and_rows_only_the_slices_that_they_cross(geometry):
    A, rows = RayTransform(geometry), range(geometry.rows)
    x, y = noise(*geometry.image_shape), noise(*geometry.sinogram_shape)
    for slices in pieces(geometry.slices, 2):
        rays = geometry.rays(slices)
        part, data = RayTransform(geometry.part(slices, rays.rows)), of(y, rows, rays.rows)[:, rays.views]
        for work in RayTransform.T, RayTransform.fbp, lambda A, y: A.fbp(y, tall=True):
            whole = work(A, y)
            assert (work(part, data) - of(whole, geometry.slices, slices)).abs().max() < 1e-4 * whole.std()
    for some in pieces(rows, 3):
        crossed = torch.tensor([k in geometry.crossed(some) for k in geometry.slices])[:, None, None]
        assert torch.allclose(of(A(x * crossed), rows, some), of(A(x), rows, some), atol=1e-5)


@every_volume
def test_shares_add_up_to_the_fbp(geometry):
    A, y = RayTransform(geometry), noise(2, *geometry.sinogram_shape)
    for partition in pieces(range(geometry.views), 5), [range(k, geometry.views, 2) for k in (0, 1)]:
        shares = (A.fbp_share(y[..., views, :], views, filter="hann", tall=True) for views in partition)
        assert difference(sum(shares), A.fbp(y, "hann", tall=True)) < 1e-6
    with pytest.raises(InputError, match="ascending range"):
        A.fbp_share(y, range(1, geometry.views + 1))


@every_volume
def test_a_volumes_geometry_is_a_value(geometry):
    copies = Geometry.from_dict(geometry.to_dict()), pickle.loads(pickle.dumps(geometry)), geometry[:]
    assert {geometry, geometry.scaled(2).scaled(0.5), geometry.stacked(3), *copies} == {geometry}
    others = geometry.plane, geometry[1:], geometry.replace(slices=range(2)), geometry.replace(image_size=3)
    assert len({geometry, geometry.scaled(2), *others}) == 6
    assert geometry.scaled(2).grid.voxel_size == pytest.approx(2 * np.array(geometry.grid.voxel_size))
    assert geometry.plane.sinogram_shape == geometry.sinogram_shape[1:]
    assert all(RayTransform(geometry).memory(work, "cpu", 3) > 0 for work in ("project", "transpose", "fbp"))


def test_a_stack_is_its_plane_in_each_row_that_has_a_slice():
    plane = fan(evenly(9), 12)
    A, B = RayTransform(plane), RayTransform(plane.stacked(5).replace(slices=range(2, 7)))
    x, y = noise(5, 12, 12), noise(5, *plane.sinogram_shape)
    assert (B.geometry.plane, B.geometry.slice_spacing) == (plane, plane.pixel_size)
    assert torch.equal(B(x), torch.cat([0 * y[:2], A(x[:3])]))
    assert torch.equal(B.fbp(y), torch.cat([A.fbp(y[2:]), 0 * x[:2]]))


def test_a_grid_lies_where_the_voxels_are():
    geometry = VOLUMES["cone, short scan"]
    centres = voxel_centres(geometry)[::-1]
    assert geometry.grid.middle == pytest.approx([axis.mean() for axis in centres])
    assert geometry.part(geometry.slices, range(3, 5)).grid.middle == pytest.approx(geometry.grid.middle)
    assert geometry.fan.grid == Grid((1, 14, 14), voxel_size=[1, 1, 1], middle=np.zeros(3))


@pytest.mark.parametrize(
    "values",
    [
        {"shape": (4, 4)},
        {"shape": (4, 0, 4)},
        {"voxel_size": -1},
        {"voxel_size": "1"},
        {"middle": (0, 0, np.nan)},
    ],
)
def test_a_bad_grid_is_refused_by_name(values):
    with pytest.raises(InputError, match=f"grid's {next(iter(values))}"):
        Grid(**{"shape": (4, 4, 4)} | values)
