"""The processes that share a job, and their devices. One process alone does not wait to import Lightning."""

import copy
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from typing import Any, TypeVar

import torch
from torch import distributed

from n2i import cluster
from n2i.errors import InputError
from n2i.passes.planning import Budget
from n2i.training.hardware import can_train, use_threads
from n2i.volumes.options import Options

T = TypeVar("T")
LAUNCH_VARIABLES = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK", "LOCAL_RANK", "WORLD_SIZE")  # Lightning's
USABLE_SHARE = 0.8  # of a GPU's free memory; its allocator and the FFT's plans take the rest
SAFE_SHARE = 0.9  # of a job's memory, since the system kills a job that passes it

# Each process runs the whole program, so a second call finds them running and must not start more.
_launch: dict[str, str] = {}
_joins = count()


class Processes:
    """Until `launched`, only the first process runs, so it can refuse the job before the others start."""

    def __init__(self, options: Options, alone: bool = False, job: object = None) -> None:
        """`alone` takes no notice of other processes that a launcher has started.

        Those that srun has started share the work if they have the same `job`.
        """
        self.options = options
        self.tasks = None if alone else cluster.meet(str(job))
        several = bool(self.tasks) or (options.devices or 1) * options.num_nodes > 1
        self.accelerator = _accelerator(options, several)
        is_one_of_many = self.tasks and not self.tasks.owns_node
        self.devices = 1 if is_one_of_many else _device_count(self.accelerator, options.devices)
        os.environ.update({} if alone else _launch)
        self.fabric: Any = self._fabric() if several or self.devices > 1 else None
        self.device: torch.device = self.fabric.device if self.fabric else torch.device(self.accelerator)
        use_threads(options.threads, self.devices)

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
    def hardware(self) -> dict[str, Any]:
        """As Lightning's Trainer and Fabric take it."""
        from n2i.training.launching import placed

        asked = {
            "accelerator": self.accelerator,
            "devices": self.devices,
            "num_nodes": self.options.num_nodes,
        }
        return placed(asked, self.tasks)

    @contextmanager
    def launched(self) -> Iterator[None]:
        """Use it within `process_state.preserved`, which undoes the variables, threads and process group."""
        with ExitStack() as stack:
            if self.fabric:
                from n2i.training.heartbeat import Heartbeat

                self.fabric.strategy.launcher.launch(self._join)
                stack.enter_context(Heartbeat(self.fabric.strategy))
                self.fabric.launch()
            yield

    def alone(self) -> "Processes":
        """This one with its device, while it waits for none of the others."""
        one = copy.copy(self)
        one.fabric = None
        return one

    def wait(self) -> None:
        if self.fabric:
            self.fabric.barrier()

    def from_first(self, value: T) -> T:
        return self.fabric.broadcast(value) if self.fabric else value

    def budget(self) -> Budget:
        """The same for all processes, so that they make the same plan."""
        main = self._least(min(self.options.memory_bytes, SAFE_SHARE * cluster.memory_each(self.devices)))
        if self.accelerator != "cuda":
            return Budget(main, threads=int(self._least(torch.get_num_threads())))
        torch.cuda.empty_cache()
        return Budget(main, USABLE_SHARE * self._least(torch.cuda.mem_get_info(self.device)[0]))

    def _least(self, size: float) -> float:
        return float(self.fabric.all_gather(torch.tensor(int(size))).min()) if self.fabric else size

    def _join(self) -> None:
        """Lightning would open the group, but could not open it a second time under torchrun."""
        place = self.fabric.strategy.cluster_environment
        address, port = place.main_address, place.main_port
        os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
        _launch.update({name: os.environ[name] for name in LAUNCH_VARIABLES if name in os.environ})
        if distributed.is_initialized():
            distributed.barrier()  # the heartbeat starts with all there
            return
        group, name = cluster.Rendezvous(self.rank, self.count, address, port), f"n2i/{next(_joins)}"
        group.gathered(f"{name}/joined")
        backend = distributed.Backend.default_device_backend_map[self.accelerator]
        store = distributed.PrefixStore(name, group.store)
        distributed.init_process_group(backend, None, cluster.WAIT_TIMEOUT, self.count, self.rank, store)

    def _fabric(self) -> Any:
        if not self.tasks and not hasattr(sys.modules["__main__"], "__file__"):
            raise InputError(
                "Several devices each start the program anew, which a notebook or a prompt cannot. "
                "Call this from a script, use the `n2i reconstruct` command, or pass devices=1."
            )
        from lightning.fabric import Fabric

        return Fabric(strategy="ddp", **self.hardware)


def _accelerator(options: Options, several: bool) -> str:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    asked = {"auto": list(present), "gpu": ["cuda", "mps"]}.get(options.accelerator, [options.accelerator])
    found = next((name for name in asked if present[name]), None)
    if found is None:
        raise InputError(
            f"--accelerator is {options.accelerator}, but torch {torch.__version__} finds no such device. "
            "Leave the flag out, or install a build of torch for that device."
        )
    # Apple's GPU has no fast projector, so it is of use only to a network, and only to one process.
    is_of_use = found != "mps" or (options.method == "learned" and not several and can_train("mps"))
    return found if is_of_use else "cpu"


def _device_count(accelerator: str, asked: int | None) -> int:
    if accelerator != "cuda":
        return int(asked or 1)
    gpus = torch.cuda.device_count()
    if asked and asked > gpus:
        raise InputError(
            f"--devices is {asked}, but this node has {gpus} GPU{'s' * (gpus > 1)}. Give no more, or add "
            "--accelerator cpu for processes on its cores."
        )
    interactive = not hasattr(sys.modules["__main__"], "__file__")
    return int(asked or (1 if interactive else gpus))
