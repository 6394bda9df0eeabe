"""What a user's own objective, network or loader is handed, and what becomes of what it returns."""

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import n2i
from n2i.data import Sinograms, Volumes, collate
from n2i.networks import LearnedPrimalDual, UNet, VolumeNetwork, VolumeUNet
from n2i.objectives import HeldOutPatches, HeldOutViews, Noise2Inverse, Objective, Rescan, Supervised
from n2i.training import Learned
from tests.training.plain import BARE, GEOMETRY, flat, samples

pytestmark = pytest.mark.usefixtures("n2i_here")


def trainer(steps=1):
    return lightning.Trainer(max_steps=steps, num_sanity_val_steps=0, **BARE)


def loader(items, size=2):
    return DataLoader(items, batch_size=size, collate_fn=collate if size else None)


class Keeps(HeldOutViews):
    def __init__(self):
        self.batches = []

    def __call__(self, reconstruct, batch):
        self.batches.append(batch)
        return super().__call__(reconstruct, batch)


@pytest.mark.parametrize("noise", [{"noise": 0.1}, {"photons": 500}])
def test_a_batch_knows_its_noise_and_its_scale(noise, without_gpus):
    data, objective = Sinograms("phantoms", image_size=24, views=64, phantoms=1, **noise), Keeps()
    trainer().fit(Learned(UNet(4, 1), objective), data)
    [group], batch = data.batches("train")[0], objective.batches[0]
    y, _, _, _ = batch
    torch.testing.assert_close(y * batch.scale, group.sinogram)
    assert batch._replace(sinogram=2 * y).scale is batch.scale
    error = y - n2i.RayTransform(group.geometry)(group.truth) / batch.scale
    if "noise" in noise:
        assert batch.photons is None and float(error.std() / batch.sigma) == pytest.approx(1, abs=0.04)
    else:
        assert batch.sigma is None and batch.photons == 500


@pytest.mark.parametrize("size", [2, None])
def test_extra_keys_reach_the_objective_in_step_with_the_views(size):
    order, objective = np.random.default_rng(0).permutation(30), Keeps()
    items = [
        {"sinogram": y, "geometry": GEOMETRY[order], "copy": y, "site": "a", "sigma": 0.5}
        for y in (one["sinogram"][order] for one in samples(2))
    ]
    trainer(6).fit(Learned(UNet(4, 1), objective, augment=True), loader(items, size))
    for batch in objective.batches:
        torch.testing.assert_close(batch.extras["copy"], batch.sinogram * batch.scale)
        torch.testing.assert_close(batch.sigma, 0.5 / batch.scale)
        assert batch.extras.keys() == {"copy", "site"} and batch.extras["site"] == ["a"] * (size or 1)
    with pytest.warns(UserWarning, match="Did you mean 'truth'"):
        trainer().validate(Learned(UNet(4, 1), objective), loader([items[0] | {"truths": 1}], size))


def test_a_score_depends_neither_on_the_slices_names_nor_on_their_unit():
    module, items = Learned(UNet(4, 1), Noise2Inverse()), samples(3)

    def tested(items):
        return trainer().test(module, loader(items), verbose=False)[0]

    def scaled(**more):
        return [one | {key: one[key] / 13 for key in ("sinogram", "truth")} | more for one in items]

    plain = tested(items)
    assert tested([one | {"name": "a"} for one in [*items, items[0]]]) == plain
    assert list(module.scores) == ["a", "a (2)", "a (3)"]
    assert tested(scaled(data_range=1 / 13)) == pytest.approx(plain, abs=1e-3)
    with pytest.warns(UserWarning, match="data_range"):
        assert plain["test_psnr"] - 4 < tested(scaled())["test_psnr"] < plain["test_psnr"]


def test_a_slice_that_trained_is_left_out_of_a_test():
    module, items = (
        Learned(UNet(4, 1), Noise2Inverse()),
        [one | {"name": k} for k, one in enumerate(samples(3))],
    )
    trainer().fit(module, loader(items[:2]))
    with pytest.warns(UserWarning, match="on 0, 1. They are left out"):
        assert trainer().test(module, loader(items)) == trainer().test(module, loader(items[2:]))


class Penalised(Objective):
    def __call__(self, reconstruct, batch):
        y = batch.sinogram.requires_grad_()
        [slope] = torch.autograd.grad(reconstruct(y, batch.transform).square().sum(), y, create_graph=True)
        return {"views": HeldOutViews()(reconstruct, batch), "slope": slope.square().mean()}


def test_an_objective_may_take_gradients_and_its_terms_are_logged():
    module, fitter = Learned(UNet(4, 1), Penalised()), trainer()
    fitter.fit(module, loader(samples(2)))
    logged = fitter.callback_metrics
    assert logged["train_loss"] == pytest.approx(logged["train_views"] + logged["train_slope"])
    [logged] = fitter.validate(module, loader(samples(2)), verbose=False)
    assert logged["val_loss"] == pytest.approx(logged["val_views"] + logged["val_slope"])


def test_second_derivatives_pass_through_the_cpu_kernels():
    torch.manual_seed(0)
    network, y = LearnedPrimalDual(16, 2, 1), torch.tensor(samples(1)[0]["sinogram"])[None]
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=0.1)

    def gradient(network, y):  # in float64, torch's own layers run
        [slope] = torch.autograd.grad(network(y, n2i.RayTransform(GEOMETRY)).sum(), y, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), network.dual[0].layers[0].weight)[0].float()

    found = gradient(network, y.requires_grad_())
    torch.testing.assert_close(
        found, gradient(network.double(), y.double()), rtol=1e-2, atol=1e-3 * found.abs().max()
    )


class Smoother3d(VolumeNetwork):
    halo = 1

    def __init__(self):
        super().__init__()
        self.refine = nn.Conv3d(1, 1, 3, padding=1)

    def forward(self, y, A):
        f = A.fbp(y)
        return f + self.refine(f[None])[0]


def volumes():
    return Volumes(size=16, scans=3, patch=8, split="3:1")


@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        (Smoother3d, HeldOutPatches()),
        (Smoother3d, Noise2Inverse()),
        (Smoother3d, Rescan()),
        (Smoother3d, Supervised()),
        (lambda: VolumeUNet(8), Noise2Inverse()),
        (lambda: VolumeUNet(8), HeldOutViews()),
    ],
)
def test_any_objective_trains_any_network_of_volumes(kind, objective):
    lightning.seed_everything(0, verbose=False)
    module, fitter = Learned(kind(), objective, learning_rate=0.01, augment=True), trainer(10)
    [before] = fitter.validate(module, volumes(), verbose=False)
    fitter.fit(module, volumes())
    assert fitter.callback_metrics["val_psnr"] > before["val_psnr"]


def test_noise2inverse_averages_a_volume_over_its_splits():
    model, y = Learned(Smoother3d(), Noise2Inverse(), nonnegative=False).model, torch.rand(4, 30, 48)
    model.network.forward = lambda y, A: A.fbp(y) ** 2
    A = n2i.RayTransform(GEOMETRY)
    mean = sum(A[seen].fbp(y[:, seen]) ** 2 for seen, _ in model.splitting.splits(30)) / 4
    torch.testing.assert_close(model.reconstruct(y, GEOMETRY), mean)


def test_a_subclass_of_the_patch_objective_decides_the_steps_and_the_validation():
    class Idle(HeldOutPatches):
        def __call__(self, reconstruct, batch):
            return 0 * super().__call__(reconstruct, batch)

        def validation_loss(self, reconstruct, batch):
            return torch.zeros(())

    module, fitter = Learned(VolumeUNet(8), Idle()), trainer()
    before = flat(module)
    fitter.fit(module, volumes())
    assert torch.equal(flat(module), before) and fitter.callback_metrics["val_loss"] == 0
