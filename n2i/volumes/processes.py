"""The processes that share a job, and their devices. One process alone does not wait to import Lightning."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from functools import cache
from itertools import count
from typing import Any, TypeVar

import torch
from torch import distributed

from n2i.errors import InputError
from n2i.passes.planning import Budget
from n2i.volumes.options import Options

T = TypeVar("T")
LAUNCHER_COUNTS = ("WORLD_SIZE", "SLURM_NTASKS")  # set by torchrun and by SLURM
LAUNCH_VARIABLES = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK", "LOCAL_RANK", "WORLD_SIZE")  # Lightning's
JOIN_TIMEOUT = timedelta(minutes=10)  # for all to arrive; from then on the heartbeat tells a lost process
WAIT_TIMEOUT = timedelta(days=7)  # shares of a volume can end hours apart
USABLE_SHARE = 0.8  # of a GPU's free memory; its allocator and the FFT's plans take the rest

# Each process runs the whole program, so a second call finds them running and must not start more.
_launch: dict[str, str] = {}
_joins = count()


class Processes:
    """Until `launched`, only the first process runs, so it can refuse the job before the others start."""

    def __init__(self, options: Options, alone: bool = False) -> None:
        """`alone` takes no notice of other processes that a launcher has started."""
        self.options, self.accelerator = options, _accelerator(options)
        self.devices = _device_count(self.accelerator, options.devices)
        os.environ.update({} if alone else _launch)
        launched = not alone and any(os.environ.get(name, "1") not in ("", "1") for name in LAUNCHER_COUNTS)
        self.fabric: Any = (
            self._fabric(launched) if launched or self.devices * options.num_nodes > 1 else None
        )

    @property
    def rank(self) -> int:
        return self.fabric.global_rank if self.fabric else 0

    @property
    def count(self) -> int:
        return self.fabric.world_size if self.fabric else 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    @property
    def device(self) -> torch.device:
        return self.fabric.device if self.fabric else torch.device(self.accelerator)

    @property
    def hardware(self) -> dict[str, Any]:
        """As Lightning's Trainer and Fabric take it."""
        return {"accelerator": self.accelerator, "devices": self.devices, "num_nodes": self.options.num_nodes}

    @contextmanager
    def launched(self) -> Iterator[None]:
        """Use it within `process_state.preserved`, which undoes the variables, threads and process group."""
        with ExitStack() as stack:
            if self.count > 1:
                from n2i.training.heartbeat import Heartbeat

                self.fabric.strategy.launcher.launch(self._join)
                stack.enter_context(Heartbeat(self.fabric.strategy))
            if self.fabric:
                self.fabric.launch()
            if self.options.threads:
                torch.set_num_threads(self.options.threads)
            yield

    def wait(self) -> None:
        if self.fabric:
            self.fabric.barrier()

    def from_first(self, value: T) -> T:
        return self.fabric.broadcast(value) if self.fabric else value

    def budget(self) -> Budget:
        """The same for all processes, so that they make the same plan."""
        if self.accelerator != "cuda":
            return Budget(self.options.memory_bytes)
        torch.cuda.empty_cache()
        free = torch.tensor(float(torch.cuda.mem_get_info(self.device)[0]))
        least = self.fabric.all_gather(free).min() if self.fabric else free
        return Budget(self.options.memory_bytes, USABLE_SHARE * float(least))

    def _join(self) -> None:
        """Lightning would open the group, but could not open it a second time under torchrun."""
        cluster = self.fabric.strategy.cluster_environment
        os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
        _launch.update({name: os.environ[name] for name in LAUNCH_VARIABLES if name in os.environ})
        if distributed.is_initialized():
            distributed.barrier()  # the heartbeat starts with all there
            return
        try:
            store = distributed.PrefixStore(f"n2i/{next(_joins)}", _store(self.rank, self.count))
            store.set(f"joined/{self.rank}", "")
            store.wait([f"joined/{rank}" for rank in range(self.count)], JOIN_TIMEOUT)
        except distributed.DistError as error:
            raise InputError(
                f"The {self.count} processes could not meet at {cluster.main_address}:{cluster.main_port} "
                f"({error}). Check that each of them starts, and can reach that address."
            ) from error
        backend = "nccl" if self.accelerator == "cuda" else "gloo"
        distributed.init_process_group(backend, None, WAIT_TIMEOUT, self.count, self.rank, store)

    def _fabric(self, launched: bool) -> Any:
        if not launched and not hasattr(sys.modules["__main__"], "__file__"):
            raise InputError(
                "Several devices each start the program anew, which a notebook or a prompt cannot. "
                "Call this from a script, use the `n2i reconstruct` command, or pass devices=1."
            )
        from lightning.fabric import Fabric

        several = self.devices * self.options.num_nodes > 1
        return Fabric(strategy="ddp" if several else "auto", **self.hardware)


@cache
def _store(rank: int, processes: int) -> distributed.Store:
    return next(distributed.rendezvous("env://", rank, processes, timeout=JOIN_TIMEOUT))[0]


def _accelerator(options: Options) -> str:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    asked = {"auto": list(present), "gpu": ["cuda", "mps"]}.get(options.accelerator, [options.accelerator])
    found = next((name for name in asked if present[name]), None)
    if found is None:
        raise InputError(
            f"--accelerator is {options.accelerator}, but torch {torch.__version__} finds no such device. "
            "Leave the flag out, or install a build of torch for that device."
        )
    # Apple's GPU has no fast projector, so it is of use only to a network, and only to one process.
    alone = (options.devices or 1) * options.num_nodes == 1
    return "cpu" if found == "mps" and not (options.method == "learned" and alone) else found


def _device_count(accelerator: str, asked: int | None) -> int:
    if accelerator != "cuda":
        return int(asked or 1)
    gpus = torch.cuda.device_count()
    if asked and asked > gpus:
        raise InputError(f"--devices is {asked}, but this node has {gpus} GPUs. Give {gpus} or fewer.")
    interactive = not hasattr(sys.modules["__main__"], "__file__")
    return int(asked or (1 if interactive else gpus))
