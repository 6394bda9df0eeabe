"""Training on the scan itself."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from n2i.data.measured import evenly_spaced
from n2i.data.module import MeasuredSinograms
from n2i.data.patches.scan import ScanPatches
from n2i.passes.progress import Progress
from n2i.training.adapting import adapt
from n2i.training.experiments import find_config, read_config
from n2i.volumes.fitting import Task
from n2i.volumes.options import Options

EXPERIMENTS = {"volume": "volume", "slice": "scan"}
TRAINING_ROWS = 16  # of the slice network, at most; minutes of training get no more out of more
TASK = "Training"


@contextmanager
def _without_tips() -> Iterator[None]:
    """Lightning's notes on hardware, services and deprecations would be all that a Python caller sees."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", ".*sync_dist=True")  # the losses are gathered already
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        yield


@_without_tips()
def learn(task: Task, network: str, options: Options) -> Path:
    """Train on some of the slices, or resume an earlier training. Returns the best checkpoint."""
    sinograms, geometry, rows, engine, processes, out = task
    folder, progress = out.training, engine.progress
    progress.say(f"Training on the scan itself, for at most {options.minutes:g} minutes.")
    config = read_config(find_config(EXPERIMENTS[network]))
    config["seed_everything"] = int(options.seed)
    settings = processes.hardware | {"default_root_dir": folder, "enable_progress_bar": False}
    settings["callbacks"], minutes = [_ProgressCallback(progress)], float(options.minutes)
    if network == "volume":
        patches = ScanPatches(sinograms, geometry, rows, minutes, engine.budget.for_arrays, **config["data"])
        return adapt(config, patches, minutes, settings, "general", patches.validations)
    y = np.stack([sinograms[row] for row in evenly_spaced(rows, TRAINING_ROWS)])
    data = MeasuredSinograms.from_arrays(y, geometry.plane, **config["data"])
    return adapt(config, data, minutes, settings)


class _ProgressCallback(Callback):
    def __init__(self, progress: Progress) -> None:
        self.progress = progress

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.progress.advance(TASK, module.progress())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        self.progress.say(
            f"step {trainer.global_step:>6}  {module.seconds:6.0f} s  validation loss {loss:.6g}"
        )

    def on_train_end(self, *_: Any) -> None:
        self.progress.advance(TASK, 1)
