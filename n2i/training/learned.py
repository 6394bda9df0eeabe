"""Training any network by any objective."""

import os
import statistics
from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from n2i.data.batches import STEP, Group, run_seed
from n2i.data.samples import as_groups
from n2i.data.truth import content_mark
from n2i.errors import InputError
from n2i.objectives import Objective, Supervised
from n2i.physics.backends import BackendName
from n2i.physics.fbp import Weighting
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting
from n2i.physics.symmetry import SYMMETRIES, Symmetry
from n2i.training import loading, losses
from n2i.training.blocks import BatchMaker
from n2i.training.callbacks import FiniteLoss, Provenance
from n2i.training.history import History, chosen_by
from n2i.training.model import Inference, Model
from n2i.training.schedule import ScheduledModule
from n2i.training.scored import SliceKey

LATE_RELU = "The final ReLU follows the mean over the splits. In the paper it comes before."


class Learned(ScheduledModule):
    """A network and the objective that trains it, under any Lightning Trainer.

    It logs `train_loss`, `val_loss`, the objective's named terms and, with ground truth, PSNR and SSIM.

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
        pad_detector: At inference on slices, continue a narrow detector until it covers the image's corners.
            A network with convolutions on the sinogram, trained on a wide one, would draw its ends as a ring.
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
        pad_detector: bool = Inference.pad_detector,
    ) -> None:
        super().__init__(optimizer, learning_rate, warmup_steps)
        options = Inference(weighting, backend, constrained, nonnegative, symmetries, late_relu, pad_detector)
        self.model = Model(
            network, objective, Splitting() if split is None else Splitting.parse(split), options
        )
        self.augment, self.split, self.history = augment, split, History()
        self.last_losses: list[tuple[str, float]] = []  # of the last step or validation, with their slices
        self._validated: list[dict[SliceKey, dict[str, float]]] = []
        self._maker = BatchMaker(self.model)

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
        name = path.absolute().parents[1].name if path.absolute().parent.name == "checkpoints" else path.stem
        self.history = History.of(checkpoint)
        self.history.start_anew(
            name, self.state_dict(), checkpoint["global_step"], checkpoint["n2i"]["seconds"]
        )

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
            "note": LATE_RELU if self.model.has_late_relu else None,
            **self.history.facts(),
        }

    def has_met(self, name: str, mark: str) -> bool:
        return bool({name, mark} & self.history.met)

    def groups(self, batch: Any, batch_idx: int) -> list[Group]:
        rng = (
            np.random.default_rng([run_seed(), STEP, self.global_step, batch_idx]) if self.training else None
        )
        return as_groups(batch, f"{batch_idx}.{self.global_rank}", self.model.splitting, rng)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._validated = []
        if stage == "fit":
            self._maker = BatchMaker(self.model)

    def configure_callbacks(self) -> list[Any]:
        present = set(map(type, self.trainer.callbacks))  # type: ignore[attr-defined]
        wanted = [FiniteLoss(), Provenance(), *super().configure_callbacks()]
        return [each for each in wanted if type(each) not in present]

    def on_train_start(self) -> None:
        if self.steps and not self.global_step:  # weights that were loaded, or that another Trainer fitted
            self.history.start_anew("an earlier fit", self.state_dict(), self.steps, self.seconds)
            self.steps, self.seconds = 0, 0.0
        self.history.saw_truth |= isinstance(self.model.objective, Supervised)
        super().on_train_start()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        groups = self.groups(self._maker(self.model, batch, self.progress(), self.augment), batch_idx)
        names = [name for group in groups for name in group.names]
        terms: dict[str, Tensor] = {}
        with self.seeded(batch_idx):
            for group in groups:
                for key, value in losses.training_terms(self.model, group, self._move(group)).items():
                    terms[key] = terms.get(key, 0) + value * len(group.names) / len(names)
        truths = [
            x for each in groups if isinstance(each, Group) and each.truth is not None for x in each.truth
        ]
        values = {key: float(value.detach()) for key, value in terms.items()}
        shares = self.from_all((", ".join(names), values, [content_mark(truth.cpu()) for truth in truths]))
        self.history.note("train", [mark for *_, marks in shares for mark in marks])
        self.last_losses = [(name, each["loss"]) for name, each, _ in shares]
        means = {key: statistics.fmean(each[key] for _, each, _ in shares if key in each) for key in terms}
        self.train_loss = means["loss"]
        for key, mean in means.items():
            self.log(f"train_{key}", mean, prog_bar=key == "loss", batch_size=1)
        self.log_schedule()
        return terms["loss"]

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        groups = self.groups(batch, batch_idx)
        singles = [one for group in groups for one in group.singles()]
        self._validated.append(
            {SliceKey.of(one, dataloader_idx): losses.validation_terms(self.model, one) for one in singles}
        )
        self.score([each.seen() if each.kept_out else each for each in groups], dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        terms, self._validated = self.gathered(self._validated), []
        self.last_losses = [(key.name, each["loss"]) for key, each in terms.items()]
        self.summary |= {f"val_{name}": mean for name, mean in self.log_means(terms, "val").items()}
        if self.trainer.state.fn == "fit":
            self.history.note("validation", [score.mark for score in self.scores.values()])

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
            "saw_truth": self.history.saw_truth,
            "chosen_by": self.history.chosen_by or chosen_by(self.trainer),
            "history": self.history.stored(self.trainer.callback_metrics),
        }
        if state := self._maker.callback.state_dict():
            checkpoint["targets"] = state
        checkpoint["n2i"] = own | checkpoint.get("n2i", {})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.steps, self.seconds = checkpoint["global_step"], checkpoint["n2i"]["seconds"]
        self.history = History.of(checkpoint)
        if "targets" in checkpoint:
            self._maker.callback.load_state_dict(checkpoint["targets"])
        if self.split is None:
            self.model.splitting = Splitting.parse(checkpoint["n2i"]["config"]["data"]["split"])

    def follow(self, splitting: Splitting | None) -> None:
        """Inference must split the views as training does."""
        if splitting and splitting != self.model.splitting:
            if self.split is not None:
                raise InputError(
                    f"Learned has the split {self.model.splitting}, but its data has {splitting}. "
                    "Give the split to the DataModule alone."
                )
            self.model.splitting = splitting

    def _move(self, group: Any) -> Symmetry:
        """The augmentation of a Group. Patches have had theirs."""
        if not isinstance(group, Group):
            return Symmetry()
        self.follow(group.splitting)
        return SYMMETRIES[group.seed % len(SYMMETRIES)] if self.augment else Symmetry()
