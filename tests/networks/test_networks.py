"""What holds for every network."""

import pytest
import torch

from n2i.errors import InputError
from n2i.networks import LearnedPrimalDual, MultiscalePrimalDual, UNet
from n2i.networks.multiscale import smoothed
from n2i.physics.transform import RayTransform
from tests.networks.small import NETWORKS, disc, fan, stirred
from tests.physics.cases import noise

every_network = pytest.mark.parametrize("make", NETWORKS.values(), ids=NETWORKS)


@pytest.mark.parametrize(
    ("kind", "sizes", "published"),
    [
        (UNet, {"channels": 16, "depth": 2}, 25_522),
        (UNet, {}, 7_696_706),
        (LearnedPrimalDual, {"channels": 16, "layers": 2, "iterations": 5}, 28_730),
        (LearnedPrimalDual, {}, 578_260),
    ],
)
def test_parameter_counts_are_the_papers(kind, sizes, published):
    assert sum(parameter.numel() for parameter in kind(**sizes).parameters()) == published


@every_network
@pytest.mark.parametrize("size", [1, 2, 7, 18])
def test_a_new_network_returns_the_fbp_at_any_image_size(make, size):
    A = RayTransform(fan(size))
    y = A(1 + noise(size, size).abs())
    network = make()
    start = smoothed(A.fbp(y)) if isinstance(network, MultiscalePrimalDual) else A.fbp(y)
    torch.testing.assert_close(network(y, A).relu(), start.relu())


@every_network
def test_leading_dimensions_are_independent_slices(make):
    network, A = stirred(make()), RayTransform(fan(13))
    y = A(disc(13)) + 0.1 * noise(2, 3, *A.geometry.sinogram_shape)
    one_by_one = torch.stack([network(each, A) for each in y.flatten(0, 1)])
    assert one_by_one.std(0).max() > 0.01
    torch.testing.assert_close(network(y, A), one_by_one.view(2, 3, 13, 13))


@every_network
def test_every_weight_is_trained(make):
    network, A = stirred(make()), RayTransform(fan())
    network(A(disc(16)) + noise(*A.geometry.sinogram_shape), A).square().sum().backward()
    assert [
        name for name, each in network.named_parameters() if each.grad is None or not each.grad.any()
    ] == []


@pytest.mark.parametrize("name", ["unet", "lpd"])
def test_the_final_relu_only_clips(name):
    A = RayTransform(fan())
    y = 3 * noise(*A.geometry.sinogram_shape)
    clipped, free = (stirred(NETWORKS[name](final_relu=relu))(y, A) for relu in (True, False))
    assert free.min() < 0
    assert torch.equal(clipped, free.relu())


@pytest.mark.parametrize("kind", [UNet, LearnedPrimalDual, MultiscalePrimalDual])
@pytest.mark.parametrize("channels", [0, 10**6])
def test_impossible_sizes_are_refused(kind, channels):
    with pytest.raises(InputError, match=f"channels is {channels}"):
        kind(channels=channels)
