"""Training on the scan itself."""

import logging
import math
import time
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
from n2i.networks import MultiscalePrimalDual, VolumePrimalDual, VolumeUNet
from n2i.networks.base import PostProcessing
from n2i.passes.progress import Progress
from n2i.ticks import listening
from n2i.training.adapting import VALIDATIONS, adapt
from n2i.training.experiments import find_config, read_config
from n2i.training.loading import describe, load
from n2i.volumes.fitting import Task
from n2i.volumes.options import Options

EXPERIMENTS = {VolumeUNet: "volume", VolumePrimalDual: "volume_sparse", MultiscalePrimalDual: "scan"}
MAX_PREPARATION = 0.3  # of the time, for one target of a network with the projector in its loop
TRAINING_ROWS = 16  # of the slice network, at most; minutes of training get no more out of more
FEW_VIEWS, FEW_VIEWS_SPLIT = 40, "4:1"  # with fewer, a tenth of them would be too few to make a target
TASK, QUIET_SECONDS = "Training", 3


@contextmanager
def _without_tips() -> Iterator[None]:
    """Lightning's notes on hardware, services and deprecations would be all that a Python caller sees."""
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", ".*does not have many workers")  # the loaders read no files
        warnings.filterwarnings("ignore", ".*sync_dist=True")  # the losses are gathered already
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        yield


@_without_tips()
def learn(task: Task, start: Path, options: Options) -> Path | None:
    """Train those weights on some slices, or resume. Returns the best, unless the time is too short."""
    sinograms, geometry, rows, engine, processes, out = task
    folder, progress, minutes = out.training, engine.progress, float(options.minutes)
    network = load(start).network
    config: dict[str, Any] = read_config(find_config(EXPERIMENTS[type(network)]))
    config["seed_everything"] = int(options.seed)
    if isinstance(network, VolumeUNet):
        network.mirror = True
    config["model"]["network"] = describe(network)[0]
    data: ScanPatches | MeasuredSinograms
    if isinstance(network, PostProcessing):
        memory = engine.budget.for_arrays
        if geometry.views < FEW_VIEWS:
            config["data"]["split"] = FEW_VIEWS_SPLIT
        data = ScanPatches(sinograms, geometry, rows, minutes, memory, network=network, **config["data"])
        limits = data.validations, data.enough_batches
        if isinstance(network, VolumePrimalDual) and data.preparation > MAX_PREPARATION:
            needed = math.ceil(minutes * data.preparation / MAX_PREPARATION)
            progress.say(f"The weights are used as they are: training them needs --minutes {needed} or more.")
            return None
    else:
        y = np.stack([sinograms[row] for row in evenly_spaced(rows, TRAINING_ROWS)])
        data = MeasuredSinograms.from_arrays(y, geometry.plane, **config["data"])
        limits = VALIDATIONS, math.inf
    progress.say(f"Training on the scan itself, for at most {options.minutes:g} minutes.")
    settings = processes.hardware | {"default_root_dir": folder, "enable_progress_bar": False}
    settings["callbacks"] = [callback := _ProgressCallback(progress, minutes)]
    with listening(callback.tick):
        return adapt(config, data, minutes, settings, start, *limits)


class _ProgressCallback(Callback):
    def __init__(self, progress: Progress, minutes: float) -> None:
        self.progress, self.seconds = progress, 60 * minutes
        self.share, self.since = 0.0, time.monotonic()

    def tick(self, _: float) -> None:
        """Making targets can take a minute, in which no step ends."""
        if (passed := time.monotonic() - self.since) > QUIET_SECONDS:
            self._advance(min(0.99, self.share + passed / self.seconds))

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._advance(module.progress())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        self.progress.say(
            f"step {trainer.global_step:>6}  {module.seconds:6.0f} s  validation loss {loss:.6g}"
        )

    def on_train_end(self, *_: Any) -> None:
        self.progress.advance(TASK, 1)

    def _advance(self, share: float) -> None:
        self.share, self.since = max(self.share, share), time.monotonic()
        self.progress.advance(TASK, self.share)
