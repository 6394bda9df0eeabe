import numpy as np
import pytest
import torch
from torch import nn

import n2i
from n2i.data.phantoms import phantom
from n2i.networks import VolumeUNet
from tests.physics import spheres
from tests.physics.cases import difference, evenly, noise, parallel


@pytest.fixture(
    params=[{}, {"blocks": 2}, {"mirror": True, "softening": 0.2}, {"softening": 0.2, "fidelity": 0.5}],
    ids=str,
)
def network(request):
    torch.manual_seed(0)
    network = VolumeUNet(channels=4, **request.param).double().requires_grad_(False)
    for weight in network.parameters():
        nn.init.normal_(weight, std=(2 / weight[0].numel()) ** 0.5)
    return network


def test_a_voxel_depends_on_its_halo_and_no_further(network):
    f, halo = noise(8, 8, 2 * network.halo + 16, dtype=torch.float64), network.halo
    whole = network.refine(f, 8)[..., halo + 4 : -halo - 4]
    assert difference(network.refine(f[..., 4:-4], 8)[..., halo:-halo], whole) < 1e-12
    assert difference(network.refine(f[..., 8:-8], 8)[..., halo - 4 : 4 - halo], whole) > 1e-11


@pytest.mark.parametrize("passes", [1, 4])
@pytest.mark.parametrize("shape", [(3, 130, 75), (125, 6, 9)])
def test_tiles_leave_no_seam(network, shape, passes):
    f = noise(*shape, dtype=torch.float64)
    whole, network.tile = network.refine(f, passes), 1000
    with torch.no_grad():
        assert difference(network.refine(f, passes), whole) < 1e-12
    assert len(list(network._tiles(shape, list(map(range, shape)), 1000))) > 2


@pytest.mark.parametrize("tile", [1000, 10**6])
@pytest.mark.parametrize("slices", [slice(0, 3), slice(41, 42), slice(30, 77), slice(95, None)])
@torch.no_grad()
def test_some_slices_are_those_of_the_whole(network, slices, tile):
    f = noise(2, 101, 6, 9, dtype=torch.float64)
    whole, network.tile = network.refine(f, 2), tile
    assert difference(network.refine(f, 2, slices), whole[:, slices]) < 1e-12


def test_the_unit_of_the_values_does_not_matter(network):
    f = noise(5, 9, 9, dtype=torch.float64)
    assert difference(network.refine(1e-4 * f), 1e-4 * network.refine(f)) < 1e-12


@pytest.mark.parametrize("geometry", [spheres.cone(evenly(64)), parallel(evenly(48, 180), 32).scaled(16)])
def test_the_general_weights_take_out_most_of_the_noise(geometry):
    truth = (spheres.blob_volume(*spheres.voxel_centres(spheres.cone()), spheres.SMOOTH) > 0.2).float()
    A, model = n2i.RayTransform(geometry), n2i.load("general")
    y = (A(truth) + 2 * noise(*A(truth).shape)).numpy()
    assert difference(model.reconstruct(y, geometry), truth) < 0.5 * difference(A.fbp(y), truth)


def test_the_general_weights_take_one_slice_too():
    geometry, truth = parallel(evenly(96, 180)), torch.tensor(phantom(0, 64))
    A = n2i.RayTransform(geometry)
    y = A(truth) + 0.05 * noise(*geometry.sinogram_shape)
    assert difference(n2i.load("general").reconstruct(y, geometry), truth) < 0.7 * difference(A.fbp(y), truth)


@pytest.mark.parametrize("slices", [1, 2, 3, 5])
@torch.no_grad()
def test_a_material_keeps_its_value_in_every_slice_of_an_odd_or_even_count(slices):
    network = n2i.load("general").network
    network.mirror = True
    result = network.refine(1 + 0.02 * noise(slices, 32, 32), 2)
    np.testing.assert_allclose(result[:, 8:-8, 8:-8].mean((1, 2)), 1, atol=0.01)


def test_a_network_of_slices_refuses_a_cone():
    with pytest.raises(n2i.InputError, match="general"):
        n2i.load("walnut").reconstruct(np.zeros((8, 60, 8)), spheres.cone(size=8))
