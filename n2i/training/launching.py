"""Telling Lightning where its processes are: started by srun, by torchrun, or by itself."""

import os
import signal
import sys
from typing import Any

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

from n2i import cluster
from n2i.errors import InputError


class _Requeuing(SLURMEnvironment):
    """Lightning puts a job back in the queue on SIGUSR1 if it finds this class, whose checks do not apply."""

    def __init__(self) -> None:
        self.auto_requeue = "SLURM_JOB_ID" in os.environ
        self.requeue_signal = getattr(signal, "SIGUSR1", None)


class Environment(LightningEnvironment, _Requeuing):
    """Each task counts as a node, so tasks may be spread unevenly, and may see all GPUs or only their own.

    Without tasks, the process starts its others as it would outside a cluster.
    """

    def __init__(self, tasks: cluster.Tasks | None) -> None:
        super().__init__()
        self.tasks = tasks

    @property
    def main_address(self) -> str:
        return self.tasks.group.address if self.tasks else super().main_address

    @property
    def main_port(self) -> int:
        return self.tasks.group.port if self.tasks else super().main_port

    def node_rank(self) -> int:
        return self.tasks.group.rank if self.tasks else super().node_rank()

    def local_rank(self) -> int:
        return super().local_rank() if cluster.is_child() else 0

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Lightning calls it just before the processes join."""
        if self.tasks:
            cluster.wait_for_first()

    def teardown(self) -> None:
        if not self.tasks:
            super().teardown()


def join(job: str) -> None:
    """Before anything asks for `rank_zero_only`, to which each of srun's tasks but one is not the first."""
    if not cluster.meet(job) and cluster.is_managed() and not cluster.is_child():
        rank_zero_only.rank = 0  # type: ignore[attr-defined]


def placed(settings: dict[str, Any], tasks: cluster.Tasks | None) -> dict[str, Any]:
    """The arguments of a Trainer or a Fabric, for this process's place. `plugins` must be a list."""
    _allow_for_platform()
    plugins, own = settings.get("plugins", []), getattr(settings.get("strategy"), "cluster_environment", None)
    if own or any(isinstance(each, ClusterEnvironment) for each in plugins) or not cluster.is_managed():
        return settings
    settings = settings | {"plugins": [*plugins, Environment(tasks)]}
    if not tasks:
        return settings
    accelerator, asked = settings.get("accelerator", "auto"), settings.get("devices", "auto")
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        devices: Any = asked if tasks.owns_node else [_own_gpu(tasks, asked)]
    else:
        accelerator = "cpu" if accelerator == "auto" else accelerator  # Apple's GPU is for one process
        devices = asked if tasks.owns_node else 1
    return settings | {"accelerator": accelerator, "devices": devices, "num_nodes": tasks.group.size}


def _own_gpu(tasks: cluster.Tasks, asked: Any) -> int:
    if isinstance(asked, str) and "," in asked:
        asked = [int(index) for index in asked.split(",") if index.strip()]
    gpus = asked if isinstance(asked, list) else range(torch.cuda.device_count())
    if 1 < len(gpus) < tasks.local_size:
        raise InputError(
            f"This node has {tasks.local_size} tasks but {len(gpus)} GPUs. Start one task for each GPU, or "
            "one for each node."
        )
    return gpus[tasks.local_rank % len(gpus)]  # --gpus-per-task shows each task only its own


def _allow_for_platform() -> None:
    """torch for Windows has neither NCCL nor libuv, and asks for both."""
    if torch.distributed.is_available() and not torch.distributed.is_nccl_available():
        torch.distributed.Backend.default_device_backend_map["cuda"] = "gloo"
    if sys.platform == "win32":
        os.environ.setdefault("USE_LIBUV", "0")
