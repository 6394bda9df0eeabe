"""Why the losses can stand in for the ground truth, and where the paper's falls short."""

import math

import pytest
import torch

from n2i.errors import InputError
from n2i.objectives import (
    Batch,
    Equivariance2Inverse,
    HeldOutViews,
    Noise2Inverse,
    Noisier2Inverse,
    Sparse2Inverse,
)
from n2i.physics.splits import Splitting
from n2i.physics.transform import RayTransform
from tests.networks.small import GEOMETRIES, disc, fan, parallel
from tests.physics.cases import noise

SIGMA = 0.1
every_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def batch_of(y, A):
    return Batch(y, A, Splitting().splits(A.geometry.views)[0], torch.Generator().manual_seed(1))


def clean_batch(geometry):
    A, truth = RayTransform(geometry), disc(geometry.image_size).double()
    return batch_of(A(truth[None]), A), truth


def always(image):
    return lambda y, A: image.expand(len(y), -1, -1)


def slope(objective, image, batch):
    image = image.clone().requires_grad_()
    return torch.autograd.grad(objective(always(image), batch), image)[0].norm()


@every_geometry
@pytest.mark.parametrize("kind", [Noise2Inverse, HeldOutViews, Sparse2Inverse])
def test_held_out_noise_adds_a_constant_to_the_expected_loss(kind, geometry):
    clean, truth = clean_batch(geometry)
    (seen, held), A = clean.split, clean.transform
    clean.sinogram[:, seen] += SIGMA * noise(len(seen), geometry.detectors)
    # A spike of either sign in each held-out ray in turn has the mean and covariance of white noise. These
    # losses are quadratic in it, so the mean over the spikes is their expectation, with no sampling error.
    rays = len(held) * geometry.detectors
    spikes = SIGMA * math.sqrt(rays) * torch.eye(rays).view(rays, len(held), -1)
    y = clean.sinogram.repeat(2 * rays, 1, 1)
    y[:, held] += torch.cat([spikes, -spikes])
    reconstructors = always(truth), always(0 * truth), lambda y, A: A.fbp(y).relu()
    noise_free = torch.stack([kind()(each, clean) for each in reconstructors])
    added = torch.stack([kind()(each, batch_of(y, A)) for each in reconstructors]) - noise_free
    assert noise_free.std() > 1e-3
    assert added.min() > 1e-3
    assert added.max() - added.min() < 1e-9


@every_geometry
@pytest.mark.parametrize("kind", [HeldOutViews, Sparse2Inverse])
def test_the_true_image_minimises_the_noise_free_loss_on_held_out_views(kind, geometry):
    clean, truth = clean_batch(geometry)
    assert kind()(always(truth), clean) == pytest.approx(0, abs=1e-12)
    for seed in range(10):
        assert kind()(always(truth + 0.1 * noise(*truth.shape, seed=seed)), clean) > 1e-5


@every_geometry
def test_the_papers_loss_prefers_a_streaked_fbp_to_the_true_image(geometry):
    clean, truth = clean_batch(geometry)
    held = clean.split.held
    streaked = clean.transform[held].fbp(clean.sinogram[0, held])
    assert Noise2Inverse()(always(streaked), clean) == pytest.approx(0, abs=1e-12)
    assert Noise2Inverse()(always(truth), clean) > 0.01
    assert slope(Noise2Inverse(), truth, clean) > 0.01
    assert HeldOutViews()(always(streaked), clean) > 0.001


def test_the_ramp_weighs_coarse_and_fine_errors_as_the_image_does():
    clean, truth = clean_batch(parallel(64, 256))
    axis = torch.linspace(-1, 1, 64)
    window = torch.exp(-(axis**2 + axis[:, None] ** 2) / 0.2)
    errors = [window * torch.cos(2 * math.pi * cycles * axis) for cycles in (1, 5)]
    ramped, plain = (
        [float(kind()(always(truth + error), clean) / error.square().mean()) for error in errors]
        for kind in (HeldOutViews, Sparse2Inverse)
    )
    assert ramped == pytest.approx([1, 1], rel=0.2)
    assert plain[0] > 4 * plain[1]


@pytest.mark.parametrize("sobolev", [0, 1])
def test_noisier2inverse_gains_nothing_by_copying_the_noise(sobolev):
    """Its loss is the error against the clean data, plus that of noise of variance 2σ²."""
    A, truth = RayTransform(fan(16, 64)), disc(16)
    y = A(truth) + SIGMA * noise(200, 64, 32)
    floor = 2 * SIGMA**2 * (1 + 4 * sobolev)
    for reconstruct in (always(truth), lambda z, A: A.fbp(z)):
        r = A(reconstruct(A(truth) + math.sqrt(2) * SIGMA * noise(200, 64, 32, seed=2), A) - truth)
        error = r.square().mean() + sobolev * sum(r.diff(dim=axis).square().mean() for axis in (1, 2))
        batch = batch_of(y, A)  # a call draws its noise once, so the mean needs a call for each scan
        losses = [Noisier2Inverse(sobolev)(reconstruct, batch._replace(sinogram=each[None])) for each in y]
        assert torch.stack(losses).mean() == pytest.approx(float(error) + floor, rel=0.06)


def test_equivariance2inverse_scans_a_turned_copy_with_noise_like_the_scans():
    A, truth, shown = RayTransform(parallel(32, 64)), disc(32), []
    batch = batch_of(A(truth) + SIGMA * noise(8, 64, 64), A)
    for y in batch.sinogram:
        Equivariance2Inverse()(
            lambda y, A: shown.append(y) or always(truth)(y, A), batch._replace(sinogram=y[None])
        )
    turns = torch.stack(
        [RayTransform(parallel(32, angles=A.geometry.angles + k * math.pi / 48))(truth) for k in range(96)]
    )
    residuals, angles = (torch.stack(shown[1::2]) - turns).square().mean((-2, -1)).sqrt().min(1)
    assert residuals.tolist() == pytest.approx([SIGMA] * 8, rel=0.12)
    assert len(set(angles.tolist())) > 5


def test_equivariance_punishes_a_memorised_image_that_fits_the_views():
    A, truth = RayTransform(parallel(32, 64)), disc(32)
    batch = batch_of(A(truth).expand(8, -1, -1), A)
    assert Equivariance2Inverse(0)(always(truth), batch) == pytest.approx(0, abs=1e-10)
    assert Equivariance2Inverse(1)(always(truth), batch) > 5 * Equivariance2Inverse(1)(
        lambda y, A: A.fbp(y), batch
    )


@pytest.mark.parametrize("kind", [Noisier2Inverse, Equivariance2Inverse])
@pytest.mark.parametrize("weight", [-1, math.nan, math.inf])
def test_an_impossible_weight_is_refused(kind, weight):
    with pytest.raises(InputError, match="zero or more"):
        kind(weight)
