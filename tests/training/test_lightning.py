"""The modules under Lightning's own Trainer, with nothing of n2i's command."""

import pydoc
from inspect import signature

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import n2i
from n2i import InputError
from n2i.data import MeasuredSinograms, Sinograms, collate
from n2i.networks import UNet
from n2i.objectives import HeldOutViews, Noise2Inverse, Objective, Supervised
from n2i.training import Learned
from n2i.training.loading import OWN_CLASSES, build, describe
from n2i.training.scored import psnr
from tests.cli.tiny import metrics, weights, write_scan
from tests.training.plain import GEOMETRY, QUIET, samples

pytestmark = pytest.mark.usefixtures("n2i_here")  # for its empty folder
INTERFACES = {"n2i.objectives.Batch", "n2i.objectives.Objective"}


def small(**changes):
    return Sinograms("phantoms", image_size=24, views=30, phantoms=16, **changes)


def trainer(steps, **settings):
    return lightning.Trainer(max_steps=steps, **QUIET, **settings)


class Smoother(nn.Module):
    def __init__(self, size=3):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, size, padding="same")

    def forward(self, y, A):
        return self.conv(A.fbp(y)[:, None])[:, 0]


def test_a_plain_trainer_fits_tests_and_leaves_a_checkpoint_that_opens_in_every_way(n2i_here):
    data, fitter = small(split="1:1"), lightning.Trainer(max_steps=10)
    fitter.fit(Learned(UNet(channels=8, depth=2), Noise2Inverse(), weighting="odl"), data)
    assert 10 < fitter.callback_metrics["val_psnr"] < 50
    [scores] = fitter.test(datamodule=data)
    assert set(scores) == {"test_psnr", "test_ssim"}
    path = fitter.checkpoint_callback.best_model_path
    groups = [group for batch in data.test_dataloader() for group in batch]
    for model in n2i.load(path), Learned.load_from_checkpoint(path):
        each = [psnr(model.reconstruct(one.sinogram[0], one.geometry), one.truth[0]) for one in groups]
        assert np.mean(each) == pytest.approx(scores["test_psnr"], abs=1e-4)
    n2i_here("test", f"--ckpt_path={path}", "--trainer.default_root_dir=run", "--trainer.logger=false")
    assert metrics("run")["psnr"] == pytest.approx(scores["test_psnr"], abs=1e-4)
    assert (metrics("run")["split"], metrics("run")["steps"]) == ("1:1", 10)


def test_a_plain_trainer_takes_the_steps_of_the_command(n2i_here):
    data = ["--data.source=phantoms", "--data.image_size=24", "--data.views=30", "--data.phantoms=16"]
    n2i_here(
        "fit",
        "--config=unet_min",
        *data,
        "--trainer.max_steps=4",
        "--trainer.logger=false",
        "--seed_everything=3",
    )
    lightning.seed_everything(3)
    module = Learned(UNet(16, 2), Noise2Inverse(), weighting="odl")
    trainer(4, gradient_clip_val=1.0).fit(module, small())
    assert torch.equal(
        torch.cat([p.flatten() for p in module.state_dict().values()]), weights("runs/unet_min")
    )


@pytest.mark.parametrize("path", sorted(OWN_CLASSES["network"] | OWN_CLASSES["objective"] - INTERFACES))
def test_each_of_our_classes_can_be_built_again_from_its_attributes(path):
    kind = pydoc.locate(path)
    odd = {"channels": 6, "depth": 1, "iterations": 2, "separate": "dual", "recompute": True, "weight": 0.5}
    given = {key: value for key, value in odd.items() if key in signature(kind).parameters}
    spec, unrecorded = describe(kind(**given))
    assert not unrecorded and given.items() <= spec.get("init_args", {}).items()
    assert type(build(spec)) is kind


def test_a_users_network_is_built_only_on_trust_or_when_handed_over():
    fitter = trainer(1)
    fitter.fit(Learned(Smoother(), HeldOutViews()), small())
    path = fitter.checkpoint_callback.best_model_path
    for opener in n2i.load, Learned.load_from_checkpoint:
        with pytest.raises(InputError, match="trust"):
            opener(path)
    with pytest.warns(UserWarning, match="its default size"):
        trusted = n2i.load(path, trust=True).network
    handed = Learned.load_from_checkpoint(path, network=Smoother()).model.network
    assert torch.equal(trusted.conv.weight, handed.conv.weight)
    assert torch.equal(handed.conv.weight, fitter.lightning_module.model.network.conv.weight)


@pytest.mark.parametrize("objective", [HeldOutViews(), Supervised()])
def test_a_users_loader_trains_tests_and_predicts(objective):
    lightning.seed_everything(0)
    loader = DataLoader(samples(), batch_size=2, collate_fn=collate)
    module, fitter = Learned(UNet(8, 2), objective, learning_rate=0.01), trainer(20)
    [before] = fitter.test(module, loader)
    fitter.fit(module, loader, loader)
    with pytest.warns(UserWarning, match="not those of new data"):
        [after] = fitter.test(module, DataLoader(samples(), batch_size=None))
    assert after["test_psnr"] > before["test_psnr"] + 0.3
    images = [image for batch in fitter.predict(module, loader) for _, image in batch]
    each = [psnr(image, torch.tensor(one["truth"])) for image, one in zip(images, samples(), strict=True)]
    assert np.mean(each) == pytest.approx(after["test_psnr"], abs=1e-4)


def test_the_order_of_a_users_views_changes_nothing():
    module, order = Learned(UNet(4, 1), Noise2Inverse()), np.random.default_rng(0).permutation(30)
    y = samples(1)[0]["sinogram"]
    plain, shuffled = (
        trainer(1).validate(module, DataLoader([{"sinogram": y[views], "geometry": GEOMETRY[views]}], None))
        for views in (slice(None), order)
    )
    assert plain == shuffled and set(plain[0]) == {"val_loss"}


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (np.zeros((30, 48)), "not a mapping"),
        ({"sinogram": np.zeros((30, 48))}, "no 'geometry'"),
        ({"sinogram": np.zeros((1, 1, 30, 48)), "geometry": GEOMETRY}, "no axis for channels"),
        ({"sinogram": np.zeros((30, 48)), "geometry": GEOMETRY}, "no ground truth"),
    ],
)
def test_a_batch_of_another_form_is_explained(sample, message):
    with pytest.raises(InputError, match=message):
        trainer(1).fit(Learned(UNet(4, 1), Supervised()), DataLoader([sample], batch_size=None))


def test_two_different_splits_are_refused():
    with pytest.raises(InputError, match="split 1:1, but its data has 3:1"):
        trainer(1).fit(Learned(UNet(4, 1), Noise2Inverse(), split="1:1"), small())


def test_a_scan_trains_the_same_from_its_file_and_from_arrays(tmp_path):
    write_scan(tmp_path, size=24, views=30)
    scan = n2i.read_scan("scan.npy", geometry="geometry.yaml", layout="sinograms", center=11.5)
    from_file = Sinograms(scan, split="4:1", cache="shards")
    [rows] = from_file.scans
    arrays = np.stack([rows.sinograms[row] for row in range(3)])
    losses = []
    for data in from_file, MeasuredSinograms.from_arrays(arrays, rows.geometry, split="4:1"):
        lightning.seed_everything(0)
        fitter = trainer(3)
        fitter.fit(Learned(UNet(4, 1), Noise2Inverse()), data)
        losses.append(float(fitter.callback_metrics["val_loss"]))
    assert losses[0] == losses[1]


class WithChannel(Smoother):
    def forward(self, y, A):
        return super().forward(y, A)[:, None]


class Unreduced(Objective):
    def __call__(self, reconstruct, batch):
        return reconstruct(batch.sinogram, batch.transform) ** 2


@pytest.mark.parametrize(
    ("network", "objective", "message"),
    [
        (WithChannel(), Noise2Inverse(), r"WithChannel returned shape \(1, 1, 24, 24\)"),
        (nn.Conv2d(1, 1, 3), Noise2Inverse(), r"forward\(self, input\).*forward\(self, y, A\)"),
        (nn.Module(), Noise2Inverse(), "has no forward"),
        (UNet, Noise2Inverse(), "Give an instance"),
        (Smoother(), Noise2Inverse, "Give an instance"),
        (Smoother(), Unreduced(), "no single number"),
    ],
)
def test_a_part_of_the_wrong_form_is_explained(network, objective, message):
    with pytest.raises(InputError, match=message):
        trainer(1).fit(Learned(network, objective), small())
