"""All that n2i uses of Lightning's private parts, and a counter of torch's, each for want of a public way.

tests/training/test_internals.py names the one that a new Lightning has changed.
"""

import math
import sys
from subprocess import Popen
from typing import Any

from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector


class _NamedCheckpointsOnly(_CheckpointConnector):
    _hpc_resume_path = None


def ignore_slurm_checkpoints(trainer: Any) -> None:
    """Under SLURM, Lightning would load any hpc_ckpt_N.ckpt in the folder unasked."""
    trainer._checkpoint_connector = _NamedCheckpointsOnly(trainer)


def validation_seconds(trainer: Any) -> float | None:
    """`val_check_interval`, if it was given as a time."""
    return trainer._val_check_time_interval


def set_validation_due(trainer: Any, due: bool) -> None:
    """Decide for Lightning whether that time is up."""
    trainer._last_val_time = -math.inf if due else math.inf


def seconds_compiling() -> float:
    """That `torch.compile` has taken in this process."""
    counters = sys.modules.get("torch._dynamo.utils")
    return counters.calculate_time_spent().get("total_wall_time", 0.0) if counters else 0.0


def adopt_children(strategy: Any) -> list[Popen[bytes]]:
    """The processes that Lightning has started. If one failed, it would kill the rest without a message."""
    watched = getattr(strategy.launcher, "procs", [])
    children = [child for child in watched if isinstance(child, Popen)]
    watched[:] = [child for child in watched if child not in children]
    return children
