"""Training any network by any objective."""

import math
import os
import statistics
import time
from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from n2i.data.batches import STEP, Group, run_seed
from n2i.data.samples import as_groups
from n2i.errors import InputError
from n2i.objectives import Batch, HeldOutViews, Objective, Supervised
from n2i.objectives.base import Callback
from n2i.objectives.slabs import slab_error
from n2i.physics.backends import BackendName
from n2i.physics.fbp import Weighting
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting
from n2i.physics.symmetry import SYMMETRIES, Symmetry
from n2i.physics.units import normalise
from n2i.training import internals, loading, schedule
from n2i.training.model import Inference, Model
from n2i.training.muon import Muon
from n2i.training.scored import ScoredModule

BETAS = (0.9, 0.99)  # the paper's


class Learned(ScoredModule):
    """A network and the objective that trains it, under any Lightning Trainer.

    It logs `train_loss` and `val_loss` and, where the batches have a ground truth, PSNR and SSIM.

    Args:
        network: A module that takes (sinogram, ray transform) to an image.
        objective: The loss, and with it the way to infer.
        weighting: Of every FBP in the network and the objective.
        backend: Of the ray transform.
        constrained: Band-limit the output and mask it to the scanned circle, in training too.
        nonnegative: Set negative values to zero at inference.
        symmetries: At inference, average over this many rotations and mirror images of the scan. A volume
            network averages as many passes of its own.
        augment: Rotate and mirror each training scan at random, which is exact.
        optimizer: "muon" needs about five times the learning rate of "adam".
        learning_rate: Its peak. It falls along a cosine, to zero at the end of training.
        warmup_steps: Over which it rises first, if that is no more than a tenth of the training.
        split: Sets of views seen : sets held out. None is the DataModule's, and 3:1 for other batches.
        late_relu: At inference, apply the network's final ReLU to the mean over the splits, and not to each.
            The streaks that Noise2Inverse teaches then cancel.
    """

    def __init__(
        self,
        network: nn.Module,
        objective: Objective | Supervised,
        weighting: Weighting = Inference.weighting,
        backend: BackendName = Inference.backend,
        constrained: bool = Inference.constrained,
        nonnegative: bool = Inference.nonnegative,
        symmetries: Literal[1, 2, 4, 8] = Inference.symmetries,
        augment: bool = False,
        optimizer: Literal["adam", "muon"] = "adam",
        learning_rate: float = 1e-3,
        warmup_steps: int = 50,
        split: str | int | None = None,
        late_relu: bool = Inference.late_relu,
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < math.inf:
            raise InputError(
                f"model.learning_rate is {learning_rate}. Give a number above zero, such as 0.001."
            )
        options = Inference(weighting, backend, constrained, nonnegative, symmetries, late_relu)
        self.model = Model(
            network, objective, Splitting() if split is None else Splitting.parse(split), options
        )
        self.augment, self.optimizer, self.split = augment, optimizer, split
        self.learning_rate, self.warmup_steps = learning_rate, warmup_steps
        self.steps, self.seconds, self.saw_truth = 0, 0.0, isinstance(objective, Supervised)
        self._losses: list[dict[str, float]] = []
        self._callback = Callback()
        self._share_of_time, self._step_before = 0.0, 0

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: str | torch.device | None = None,
        *,
        trust: bool = False,
        **changes: Any,
    ) -> Self:
        """From anything that `n2i.load` takes, and as safely. Keywords replace the stored arguments."""
        for key in ("strict", "weights_only"):  # Lightning's; both always hold
            changes.pop(key, None)
        path = loading.locate(checkpoint_path)
        checkpoint = loading.read_checkpoint(path, trust, unbuilt=changes)
        stored, known = checkpoint["n2i"]["config"]["model"], signature(cls).parameters
        with loading.building(path):
            settings = {key: value for key, value in stored.items() if key in known}
            module = cls(**settings | loading.build_parts(checkpoint, path, changes) | changes)
        loading.load_weights(module.model, checkpoint, path)
        module.on_load_checkpoint(checkpoint)
        return module.to(map_location or "cpu")

    def start_from(self, checkpoint: loading.Checkpoint, path: Path) -> None:
        """Take a checkpoint's weights, and none of its progress."""
        loading.load_weights(self.model, checkpoint, path)
        self.saw_truth |= loading.saw_truth(checkpoint)

    def reconstruct(self, y: Tensor, geometry: Geometry, name: str = "") -> Tensor:
        return self.model.reconstruct(y, geometry)

    def facts(self) -> dict[str, Any]:
        return super().facts() | {
            "network": type(self.model.network).__name__,
            "objective": type(self.model.objective).__name__,
            "weighting": self.model.options.weighting,
            "split": str(self.model.splitting),
            "steps": self.steps,
            "parameters": sum(parameter.numel() for parameter in self.parameters()),
            "training_seconds": self.seconds,
            "uses_ground_truth": "to train" if self.saw_truth else None,
        }

    def groups(self, batch: Any, batch_idx: int) -> list[Group]:
        rng = (
            np.random.default_rng([run_seed(), STEP, self.global_step, batch_idx]) if self.training else None
        )
        return as_groups(batch, f"{batch_idx}.{self.global_rank}", self.model.splitting, rng)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._losses, objective = [], self.model.objective
        if stage == "fit" and isinstance(objective, Objective):
            self._callback = objective.make_callback()

    def configure_callbacks(self) -> list[Any]:
        is_timed = self.trainer.state.fn == "fit" and internals.validation_seconds(self.trainer) is not None
        return [schedule.TimedValidation()] if is_timed else []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = (Muon if self.optimizer == "muon" else torch.optim.Adam)(self.parameters(), 1.0, BETAS)
        for group in optimizer.param_groups:
            group["share"], group["lr"] = group["lr"], group["lr"] * self.learning_rate
        return optimizer

    def progress(self) -> float:
        """From 0 to 1, and the same on all processes: by steps, or else by the time when the batch began."""
        share = schedule.share_of_steps(self.trainer)
        return self._share_of_time if share is None else share

    @property
    def has_stepped(self) -> bool:
        """Whether the last batch changed the weights, and did not only accumulate gradients."""
        return self.global_step != self._step_before

    def on_train_start(self) -> None:
        self._started = time.monotonic() - self.seconds

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._step_before = self.global_step
        if schedule.share_of_steps(self.trainer) is None:
            self._share_of_time = schedule.share_of_time(self.trainer)
        self.rate = schedule.rate(self.global_step, self.progress(), self.learning_rate, self.warmup_steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.rate * group["share"]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._callback.on_train_batch(self.model, batch, self.progress(), self.augment)
        groups = self.groups(batch, batch_idx)
        names = [name for group in groups for name in group.names]
        loss = torch.stack([self._loss(group) * len(group.names) for group in groups]).sum() / len(names)
        shares = self.from_all((names, float(loss.detach())))
        for names, value in shares:
            self._check_finite(value, names)
        self.train_loss = statistics.fmean(value for _, value in shares)
        self.seconds = time.monotonic() - self._started
        self.log("train_loss", self.train_loss, prog_bar=True, batch_size=1)
        self.log_dict({"learning_rate": self.rate, "seconds": self.seconds}, batch_size=1)
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.steps = self.global_step
        if self.progress() >= 1 and self.has_stepped:
            self.trainer.should_stop = True  # which makes Lightning validate once more

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        groups = self.groups(batch, batch_idx)
        self._losses.append(
            {one.names[0]: float(self._loss(one)) for each in groups for one in each.singles()}
        )
        self.score([each.seen() if each.kept_out else each for each in groups if each.truth is not None])

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        losses, self._losses = self.gathered(self._losses), []
        for name, value in losses.items():
            self._check_finite(value, [name])
        self.summary["val_loss"] = statistics.fmean(losses.values())
        self.log("val_loss", self.summary["val_loss"], prog_bar=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A callback that knows more of the run has written its part already, and that stands."""
        parts = {role: loading.describe(getattr(self.model, role)) for role in loading.OWN_CLASSES}
        training = {
            key: getattr(self, key) for key in ("augment", "optimizer", "learning_rate", "warmup_steps")
        }
        settings = {
            key: np.asarray(value).item() for key, value in (asdict(self.model.options) | training).items()
        }
        model = {role: spec for role, (spec, _) in parts.items()} | settings
        own = {
            "format": loading.FORMAT,
            "config": {"model": model, "data": {"split": str(self.model.splitting)}, "trainer": {}},
            "unrecorded": {role: names for role, (_, names) in parts.items() if names},
            "seconds": self.seconds,
            "saw_truth": self.saw_truth,
        }
        if state := self._callback.state_dict():
            checkpoint["targets"] = state
        checkpoint["n2i"] = own | checkpoint.get("n2i", {})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.steps, self.seconds = checkpoint["global_step"], checkpoint["n2i"]["seconds"]
        self.saw_truth |= loading.saw_truth(checkpoint)
        if "targets" in checkpoint:
            self._callback.load_state_dict(checkpoint["targets"])
        if self.split is None:
            self.model.splitting = Splitting.parse(checkpoint["n2i"]["config"]["data"]["split"])

    def _follow(self, splitting: Splitting | None) -> None:
        """Inference must split the views as training does."""
        if splitting and splitting != self.model.splitting:
            if self.split is not None:
                raise InputError(
                    f"Learned has the split {self.model.splitting}, but its data has {splitting}. "
                    "Give the split to the DataModule alone."
                )
            self.model.splitting = splitting

    def _loss(self, group: Any) -> Tensor:
        """Of a Group, or of a batch that the objective's callback has made for it."""
        objective: Any = self.model.objective
        loss = self._group_loss(group) if isinstance(group, Group) else objective(self.model, group)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError(
                f"{type(objective).__name__} returned no single number. Return a tensor's `.mean()`."
            )
        return loss

    def _group_loss(self, group: Group) -> Tensor:
        """The objective's. Where some views are kept out of all training, the error on those."""
        if self.training:
            self._follow(group.splitting)
        objective = HeldOutViews() if group.kept_out else self.model.objective
        A, generator = self.model.transform(group.geometry), torch.Generator().manual_seed(group.seed)
        if group.kept_out and group.sinogram.ndim == 4:
            return slab_error(self.model, Batch(group.sinogram, A, group.split, generator), group.columns)
        move = SYMMETRIES[group.seed % len(SYMMETRIES)] if self.augment and self.training else Symmetry()
        y, A, scale = normalise(group.sinogram, A)
        batch = Batch(*move.scan(y, A), group.split, generator)
        if not isinstance(objective, Supervised):
            return (objective if self.training else objective.validation_loss)(self.model, batch)
        if group.truth is None:
            raise InputError(f"Slice {group.names[0]} has no ground truth. Use a self-supervised objective.")
        return objective(self.model, batch, move.image(group.truth) / scale)

    def _check_finite(self, loss: float, names: list[str]) -> None:
        if not math.isfinite(loss):
            step = self.global_step + self.training
            raise InputError(
                f"The loss is {loss} at step {step}, on slice {', '.join(names)}. The checkpoints in "
                f"{self.trainer.default_root_dir} are from before that. Check the data there, or "
                "train with `n2i fit` and a lower --model.learning_rate."
            )
