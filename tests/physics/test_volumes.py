"""What every volume's geometry answers, and the grid."""

import pickle

import numpy as np
import pytest
import torch

from n2i import Grid, InputError, RayTransform
from n2i.physics.geometry import Geometry
from tests.physics.cases import evenly, fan, noise
from tests.physics.spheres import VOLUMES, cone, ray_ends, voxel_centres

every_volume = pytest.mark.parametrize("geometry", VOLUMES.values(), ids=VOLUMES)


@every_volume
def test_a_volumes_geometry_is_a_value(geometry):
    copies = Geometry.from_dict(geometry.to_dict()), pickle.loads(pickle.dumps(geometry)), geometry[:]
    assert {geometry, geometry.scaled(2).scaled(0.5), geometry.stacked(3), *copies} == {geometry}
    others = geometry.plane, geometry[1:], geometry.replace(slices=range(2)), geometry.replace(image_size=3)
    assert len({geometry, geometry.scaled(2), *others}) == 6
    assert geometry.scaled(2).grid.voxel_size == pytest.approx(2 * np.array(geometry.grid.voxel_size))
    assert geometry.plane.sinogram_shape == geometry.sinogram_shape[1:]


def test_a_stack_is_its_plane_in_each_row_that_has_a_slice():
    plane = fan(evenly(9), 12)
    A, B = RayTransform(plane), RayTransform(plane.stacked(5).replace(slices=range(2, 7)))
    x, y = noise(5, 12, 12), noise(5, *plane.sinogram_shape)
    assert (B.geometry.plane, B.geometry.slice_spacing) == (plane, plane.pixel_size)
    assert torch.equal(B(x), torch.cat([0 * y[:2], A(x[:3])]))
    assert torch.equal(B.fbp(y), torch.cat([A.fbp(y[2:]), 0 * x[:2]]))


def test_the_rows_that_pass_for_fans_climb_less_than_a_slice():
    geometry = cone(source_row=10.2)
    source, pixels = ray_ends(geometry[:1])
    slopes = np.abs(pixels[:, 0, 0, 2]) / np.abs(pixels[:, 0, 0, 1] - source[0, 1])
    level = slopes * geometry.scanned_radius <= geometry.slice_spacing
    assert list(geometry.planar_rows) == np.flatnonzero(level).tolist() and geometry.level_row == 10.2
    assert geometry.replace(source_row=-99).planar_rows == range(1)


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
