"""What holds for every objective."""

import doctest
import sys
from functools import partial

import numpy as np
import pytest
import torch

from n2i.objectives import (
    Batch,
    Equivariance2Inverse,
    HeldOutViews,
    Noise2Inverse,
    Noisier2Inverse,
    Rescan,
    Sparse2Inverse,
    Supervised,
)
from n2i.physics.splits import Splitting
from n2i.physics.transform import RayTransform
from tests.networks.small import GEOMETRIES, NETWORKS, disc, fan, stirred
from tests.physics.cases import noise

PUBLISHED = [Sparse2Inverse, Noisier2Inverse, Equivariance2Inverse]
SELF_SUPERVISED = [Noise2Inverse, HeldOutViews, Rescan, *PUBLISHED]


def noisy_batch(geometry, split=None, seed=0):
    A = RayTransform(geometry)
    y = A(disc(geometry.image_size)) + 0.05 * noise(2, *geometry.sinogram_shape)
    split = split or Splitting().splits(geometry.views)[0]
    return Batch(y, A, split, torch.Generator().manual_seed(seed))


def fbp(y, A):
    return A.fbp(y)


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
@pytest.mark.parametrize("make", NETWORKS.values(), ids=NETWORKS)
@pytest.mark.parametrize("kind", [*SELF_SUPERVISED, Supervised])
def test_any_objective_gives_a_finite_gradient_to_any_network_geometry_and_split(kind, make, geometry):
    truth = disc(geometry.image_size).expand(2, -1, -1)
    network, objective = stirred(make()), partial(kind(), truth=truth) if kind is Supervised else kind()
    for split in (
        Splitting(3, 1).splits(geometry.views)[1],
        Splitting(geometry.views - 1, 1).splits(geometry.views)[0],
        Splitting(2, 3).scattered(geometry.views, np.random.default_rng(0)),
    ):
        loss = objective(network, noisy_batch(geometry, split))
        gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, network.parameters())])
        assert loss.shape == ()
        assert 0 < gradient.norm() < np.inf


@pytest.mark.parametrize("kind", SELF_SUPERVISED)
def test_the_batchs_generator_is_the_only_randomness(kind):
    before = torch.get_rng_state()
    first, again, other = (kind()(fbp, noisy_batch(fan(), seed=seed)) for seed in (0, 0, 1))
    assert first == again
    assert (first != other) == (kind in (Noisier2Inverse, Equivariance2Inverse, Rescan))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("kind", [Noise2Inverse, HeldOutViews, Sparse2Inverse, Equivariance2Inverse, Rescan])
def test_the_network_is_shown_the_seen_views_and_judged_by_the_others(kind):
    batch, shown = noisy_batch(fan()), []
    seen, held = batch.split
    loss = kind()(lambda y, A: shown.append((y, A.geometry)) or A.fbp(y), batch)
    assert torch.equal(shown[0][0], batch.sinogram[:, seen])
    assert shown[0][1] == fan()[seen]
    batch.sinogram[:, held] += 10
    assert kind()(fbp, batch) > 2 * loss


@pytest.mark.parametrize("kind", SELF_SUPERVISED)
def test_a_batchs_loss_is_the_mean_of_its_slices(kind):
    batch = noisy_batch(fan())
    singles = [kind()(fbp, noisy_batch(fan())._replace(sinogram=y[None])) for y in batch.sinogram]
    torch.testing.assert_close(kind()(fbp, batch), sum(singles) / 2)


@pytest.mark.parametrize("kind", SELF_SUPERVISED)
def test_inference_is_each_methods_own(kind):
    network, (y, A, *_) = stirred(NETWORKS["unet"]()), noisy_batch(fan())
    splits = Splitting(2, 2).splits(24)
    averaged = torch.stack([network(y[:, seen], A[seen]) for seen, _ in splits]).mean(0)
    expected = averaged if kind in (Noise2Inverse, Sparse2Inverse) else network(y, A)
    torch.testing.assert_close(kind().infer(network, y, A, splits), expected)


def test_the_supervised_loss_is_the_error_from_all_views():
    batch = noisy_batch(fan())
    assert Supervised()(fbp, batch, batch.transform.fbp(batch.sinogram) + 0.5) == pytest.approx(0.25)


@pytest.mark.parametrize("kind", PUBLISHED)
def test_the_example_in_the_docstring_runs(kind):
    failed, attempted = doctest.testmod(sys.modules[kind.__module__])
    assert attempted and not failed
