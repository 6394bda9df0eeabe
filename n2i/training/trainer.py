"""Lightning's Trainer, set up as every n2i run has it."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar

from n2i import cluster
from n2i.errors import InputError
from n2i.training.hardware import can_train, has_fast_bfloat16
from n2i.training.internals import ignore_slurm_checkpoints
from n2i.training.launching import placed
from n2i.training.runs.checkpoints import AtomicIO, Checkpoints
from n2i.training.runs.logs import CurveLogger, Curves
from n2i.training.runs.progress import RunProgress

DEFAULTS: dict[str, Any] = {
    "gradient_clip_val": 1.0,  # the paper's
    "val_check_interval": 250,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "use_distributed_sampler": False,  # the DataModule deals out the slices itself, and pads none
}


def make_trainer(settings: dict[str, Any]) -> Trainer:
    """From the Trainer's arguments, of which `default_root_dir` is the run's folder."""
    settings = DEFAULTS | settings
    callbacks, loggers = as_list(settings.get("callbacks")), as_list(settings.get("logger"))
    for switch, kind, ours in (
        ("enable_progress_bar", ProgressBar, RunProgress),
        ("enable_checkpointing", Checkpoints, Checkpoints),
    ):
        if settings.get(switch) is not False and not any(isinstance(each, kind) for each in callbacks):
            callbacks.append(ours())
    settings |= {
        "callbacks": [Curves(), *callbacks],
        "logger": [CurveLogger(Path(settings["default_root_dir"])), *loggers],
        "plugins": [*as_list(settings.get("plugins")), AtomicIO()],
        "precision": _precision(settings),
    }
    is_on_mps = settings.get("accelerator", "auto") in ("auto", "gpu", "mps") and torch.mps.is_available()
    if is_on_mps and not can_train("mps"):
        settings |= {"accelerator": "cpu", "devices": 1}
    trainer = Trainer(**placed(settings, cluster.tasks()))
    ignore_slurm_checkpoints(trainer)
    # cuDNN's usual gradients add up in any order, and a resumed run would leave the path of an unbroken one.
    torch.backends.cudnn.deterministic = not settings.get("benchmark")
    return trainer


def _precision(settings: dict[str, Any]) -> Any:
    precision = settings.get("precision")
    if precision not in (None, 32, "32", "32-true", 16, "16", "16-mixed", "bf16", "bf16-mixed"):
        raise InputError(
            f"trainer.precision is {precision}, but the physics is float32. Use 32 or bf16-mixed."
        )
    on_cuda = torch.cuda.is_available() and settings.get("accelerator") != "cpu"
    if str(precision).startswith("bf16") and not has_fast_bfloat16("cuda" if on_cuda else "cpu"):
        return 32
    return precision


def as_list(value: Any) -> list[Any]:
    """Of a Trainer's argument that may be a switch, one thing or several."""
    if value is None or isinstance(value, bool):
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
