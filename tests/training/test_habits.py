"""Lightning's stock callbacks and tools each have their effect on `Learned`."""

import math

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

import n2i
from n2i.data import Sinograms, collate
from n2i.networks import LearnedPrimalDual, UNet
from n2i.objectives import Noise2Inverse
from n2i.training import Learned
from n2i.training.history import History
from tests.training.plain import GEOMETRY, QUIET, flat, samples

pytestmark = pytest.mark.usefixtures("n2i_here")
UNCHECKED = QUIET | {"num_sanity_val_steps": 0}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    cache = tmp_path_factory.mktemp("shards")
    return lambda: Sinograms("phantoms", image_size=24, views=30, phantoms=4, cache=cache)


class Noisy(nn.Module):
    """It has both kinds of layer that know their mode, and one with the name of a volume network's method."""

    def __init__(self):
        super().__init__()
        self.refine = nn.Sequential(
            nn.Conv2d(1, 4, 1), nn.BatchNorm2d(4), nn.Dropout(0.3), nn.Conv2d(4, 1, 1)
        )

    def forward(self, y, A):
        return self.refine(A.fbp(y)[:, None])[:, 0]


class Watched(Learned):
    """It notes the rates and the weights of the steps that really ran."""

    def __init__(self, network=None, **settings):
        lightning.seed_everything(0, verbose=False)
        super().__init__(
            UNet(4, 1) if network is None else network, Noise2Inverse(), **{"learning_rate": 0.01} | settings
        )
        self.rates, self.weights = [], []

    def optimizer_step(self, epoch, batch_idx, optimizer, closure):
        self.rates.append(optimizer.param_groups[0]["lr"])
        super().optimizer_step(epoch, batch_idx, optimizer, closure)
        self.weights.append(flat(self))


def fitted(module, data, *given, ckpt_path=None, **settings):
    settings = UNCHECKED | {"logger": False, "enable_checkpointing": False} | settings
    trainer = lightning.Trainer(callbacks=list(given), **settings)
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def cosine(steps, peak=0.01):
    return pytest.approx([peak * (1 + math.cos(math.pi * step / steps)) / 2 for step in range(steps)])


def test_the_monitor_sees_the_cosine_that_ran(data):
    module, monitor = Watched(warmup_steps=1), callbacks.LearningRateMonitor("step")
    fitted(module, data(), monitor, max_steps=5, logger=True, log_every_n_steps=1)
    assert monitor.lrs["lr-Adam"] == module.rates == cosine(5)


def test_the_finder_runs_the_rates_that_it_plots_and_its_choice_is_the_next_peak(data):
    module, trainer = Watched(warmup_steps=1), lightning.Trainer(max_steps=3, logger=False, **UNCHECKED)
    finder = Tuner(trainer).lr_find(module, data(), min_lr=1e-6, max_lr=1e-2, num_training=14)
    assert module.rates == pytest.approx(finder.results["lr"]) and len(module.rates) == 14
    trainer.fit(module, data())
    assert module.rates[14:] == cosine(3, finder.suggestion())

    module, callback = Watched(warmup_steps=1), callbacks.LearningRateFinder(1e-6, 1e-2, 14)
    fitted(module, data(), callback, max_steps=3)
    assert module.rates[14:] == cosine(3, callback.optimal_lr.suggestion())


def test_the_batch_size_finder_trains_at_each_size_and_leaves_the_weights(data):
    module, source, trainer = Watched(), data(), lightning.Trainer(max_steps=2, logger=False, **UNCHECKED)
    before = flat(module)
    size = Tuner(trainer).scale_batch_size(
        module, datamodule=source, steps_per_trial=2, init_val=1, max_trials=2
    )
    assert size == source.batch_size > 1 and len(module.rates) == 4 and torch.equal(flat(module), before)


@pytest.mark.parametrize("halving", [False, True])
def test_a_subclass_has_its_own_optimizer_and_scheduler(data, halving):
    class Own(Watched):
        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), 0.004)
            steps = {"scheduler": torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5), "interval": "step"}
            return [optimizer], [steps] * halving

    fitted(module := Own(), data(), max_steps=3)
    assert module.rates == ([0.004, 0.002, 0.001] if halving else [0.004] * 3)


def test_stochastic_averaging_sets_the_rate_and_ends_on_the_mean(data):
    swa = callbacks.StochasticWeightAveraging(
        0.05, swa_epoch_start=2, annealing_epochs=1, annealing_strategy="linear"
    )
    fitted(module := Watched(Noisy()), data(), swa, max_epochs=3)
    assert module.rates[8:12] == pytest.approx([0.05] * 4)
    torch.testing.assert_close(flat(module), (module.weights[3] + module.weights[7]) / 2)


def test_a_moving_average_is_what_the_checkpoint_holds(data):
    module = Watched()
    trainer = fitted(
        module, data(), callbacks.EMAWeightAveraging(decay=0.5), max_steps=2, enable_checkpointing=True
    )
    loaded = n2i.load(trainer.checkpoint_callback.best_model_path)
    torch.testing.assert_close(flat(loaded), sum(module.weights) / 2)


def test_a_changing_accumulation_neither_ends_the_run_nor_its_cosine_early(data):
    fitted(module := Watched(), data(), callbacks.GradientAccumulationScheduler({1: 4}), max_epochs=3)
    assert len(module.rates) == 4 + 1 + 1 and module.rates[-1] == pytest.approx(0.0025)


def test_fine_tuning_freezes_and_thaws_and_pruning_zeroes(data):
    class Thaw(callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.model.network)
            self.make_trainable(module.model.network.last)

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.make_trainable(module.model.network.down)

    fitted(module := Watched(), data(), Thaw(), max_epochs=2)
    first = [weights[1:37] for weights in module.weights]  # after α come the first layer's
    assert torch.equal(first[0], first[3]) and not torch.equal(first[3], first[7])
    fitted(
        module := Watched(Noisy()),
        data(),
        callbacks.ModelPruning("l1_unstructured", amount=0.5),
        max_epochs=1,
    )
    assert (flat(module) == 0).float().mean() > 0.45


def test_early_stopping_and_the_timer_end_a_run(data):
    stopping = callbacks.EarlyStopping("val_loss", min_delta=1e3, patience=1)
    assert fitted(Watched(), data(), stopping, max_epochs=9).global_step == 8
    assert fitted(Watched(), data(), callbacks.Timer({"microseconds": 1}), max_epochs=-1).global_step <= 1


@pytest.mark.parametrize(
    ("kind", "monitor", "uses"),
    [
        (callbacks.ModelCheckpoint, "val_loss", None),
        (callbacks.ModelCheckpoint, "val_psnr", "to pick the weights, by val_psnr"),
        (callbacks.EarlyStopping, "val_ssim", "to pick the weights, by val_ssim"),
    ],
)
def test_a_checkpoint_knows_whether_ground_truth_picked_it(data, kind, monitor, uses):
    trainer = fitted(Watched(), data(), kind(monitor=monitor), max_steps=1, enable_checkpointing=True)
    path = trainer.checkpoint_callback.best_model_path
    module = Learned.load_from_checkpoint(path)
    assert module.facts()["uses_ground_truth"] == uses
    fitted(module, data(), max_steps=2)
    assert (module.facts()["uses_ground_truth"], module.facts()["started_from"]["steps"]) == (uses, 1)
    former = torch.load(path)
    del former["n2i"]["history"], former["n2i"]["chosen_by"]
    assert History.of(former).facts()["uses_ground_truth"] == uses


def test_dropout_resumes_exactly_and_is_off_in_reconstruct(data):
    lightning.seed_everything(0, verbose=False)
    alone, resumed = Watched(Noisy()), Watched(Noisy())
    saving = callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
    fitted(alone, data(), saving, max_steps=4, enable_checkpointing=True)
    fitted(resumed, data(), max_steps=4, ckpt_path="step=2.ckpt")
    assert torch.equal(flat(alone), flat(resumed))
    y = torch.tensor(samples(1)[0]["sinogram"])
    image = alone.train().reconstruct(y, GEOMETRY)
    assert all(layer.training for layer in alone.modules())
    assert torch.equal(image, alone.eval().reconstruct(y, GEOMETRY))


def test_each_of_several_loaders_has_its_score():
    module, trainer = Watched(), lightning.Trainer(logger=False, **UNCHECKED)
    loaders = [DataLoader(part, collate_fn=collate) for part in (samples(3)[:2], samples(3)[2:])]
    for run, key in (trainer.test, "test_psnr"), (trainer.validate, "val_loss"):
        alone = [run(module, loader, verbose=False)[0][key] for loader in loaders]
        both = run(module, loaders, verbose=False)[0]
        assert [both[f"{key}/dataloader_idx_{k}"] for k in range(2)] == alone
        assert both[key] == pytest.approx((2 * alone[0] + alone[1]) / 3)
    assert list(map(len, trainer.predict(module, loaders))) == [2, 1]


def test_a_compiled_network_takes_the_same_steps_and_its_checkpoint_opens(data):
    def network():
        torch.manual_seed(0)
        return LearnedPrimalDual(4, 1, 1)

    plain, compiled = Watched(network()), Watched(torch.compile(network(), backend="eager", fullgraph=True))
    fitted(plain, data(), max_steps=2)
    trainer = fitted(compiled, data(), max_steps=2, enable_checkpointing=True, limit_val_batches=0)
    torch.testing.assert_close(flat(n2i.load(trainer.checkpoint_callback.best_model_path)), flat(plain))
