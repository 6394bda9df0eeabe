"""Training steps on a GPU: their times where there is one, and anywhere what they would ask of it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.harness import Setup, duration, table
from n2i import RayTransform
from n2i.evaluation import doctor
from n2i.networks import LearnedPrimalDual, VolumeUNet
from n2i.objectives import Batch, HeldOutPatches, Noise2Inverse
from n2i.physics import backends
from n2i.physics.backends import BackendName
from n2i.physics.backends import triton as triton_backend
from n2i.physics.splits import Splitting
from n2i.physics.units import normalise
from n2i.training.muon import Muon

PATCHES = (4, 32, 32, 32)
KINDS = ("projector", "convolutions", "others", "waits")
ALLOCATIONS = {"empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view"}


def on_device(setup: Setup) -> str:
    device = next((device for device in doctor.devices() if device.type != "cpu"), None)
    if device is None:
        return "## GPU\n\nThere is none here."
    return on(device, setup)


def on(device: torch.device, setup: Setup) -> str:
    rows, steps = [], {}
    for trial in doctor.trials(device):
        if trial.outcome.fault:
            rows.append([f"{trial.beam} beam", trial.backend, f"failed: {trial.outcome.fault}"])
        if trial.outcome.fault or not trial.timing:
            continue
        for name, seconds in trial.timing.seconds.items():
            rows.append(
                [f"{name}, {trial.beam} beam of {trial.timing.size}", trial.backend, duration(seconds)]
            )
        if trial.beam == "fan":
            steps["a step of `lpd_max`", trial.backend] = lpd_step(setup, device, trial.backend)  # type: ignore[arg-type]
    steps["a step of the volume network", ""] = volume_step(device)
    for labels, step in steps.items():
        step()
        rows.append([*labels, duration(doctor.seconds(step, device))])
    note = f"{doctor.devices()[device]}. The scans of the single operators are those of `n2i doctor`."
    return table("GPU", note, ["Work", "Back end", "Time"], rows)


def launches(setup: Setup) -> str:
    meta = torch.device("meta")
    steps = {"`lpd_max`": lpd_step(setup, meta), "the volume network": volume_step(meta)}
    rows = [[name, *map(counted(step).__getitem__, KINDS)] for name, step in steps.items()]
    note = (
        "Operations that a step asks of a device, counted on torch's `meta` device with Triton's back end. A "
        "convolution or an FFT may take several launches. A wait is a copy between host and device."
    )
    header = ["Step", "Projector", "Convolutions", "Other operations", "Waits"]
    return table("Launches and waits", note, header, rows)


def lpd_step(setup: Setup, device: torch.device, backend: BackendName = "auto") -> Callable[[], None]:
    network = LearnedPrimalDual(channels=32, layers=4, iterations=10).to(device)
    y, A = setup.noisy_scan()[1].to(device), RayTransform(setup.geometry, backend, "odl")
    split = Splitting(3, 1).splits(A.geometry.views)[0]

    def loss() -> Tensor:
        return Noise2Inverse()(network, Batch(*normalise(y, A)[:2], split, torch.Generator()))

    return _step(loss, torch.optim.Adam(network.parameters()))


def volume_step(device: torch.device) -> Callable[[], None]:
    network = VolumeUNet().to(device)
    fbp, target, weight = torch.rand(3, *PATCHES).to(device)
    optimizer = Muon(network.parameters(), 1e-3, (0.9, 0.99))
    return _step(lambda: HeldOutPatches().on_patches(network.refine(fbp), target, weight), optimizer)


def _step(loss: Callable[[], Tensor], optimizer: torch.optim.Optimizer) -> Callable[[], None]:
    for group in optimizer.param_groups:
        group["foreach"] = True  # torch's default on CUDA

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def counted(step: Callable[[], object]) -> Counter[str]:
    """What a step on the `meta` device does, once its first has filled the caches."""
    tally = _Tally()
    with triton_on_meta(tally.counts):
        step()
        tally.counts.clear()
        with tally, _Literals(tally.counts):
            step()
    return tally.counts


@contextmanager
def triton_on_meta(counts: Counter[str]) -> Iterator[None]:
    """Triton's back end does all but launch its kernels, which are counted."""
    with (
        patch.object(backends, "select", return_value=triton_backend),
        patch.multiple(triton_backend, kernels=_Kernels(counts), is_interpreted=bool, create=True),
    ):
        yield


class _Kernels:
    """Takes `kernels.name[grid](...)`, and only counts it."""

    def __init__(self, counts: Counter[str]) -> None:
        self.counts = counts

    def __getattr__(self, name: str) -> "_Kernels":
        return self

    def __getitem__(self, grid: tuple[int]) -> Callable[..., None]:
        return lambda *_: self.counts.update(["projector"])


class _Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = function(*arguments, **(options or {})), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves([arguments, result]) if isinstance(leaf, Tensor)]
        if any(tensor.is_meta for tensor in tensors):
            if any(tensor.is_cpu and tensor.ndim for tensor in tensors):
                self.counts["waits"] += 1
            elif not function.is_view and name not in ALLOCATIONS:
                self.counts["convolutions" if "convolution" in name else "others"] += 1
        return result


class _Literals(TorchFunctionMode):
    """Values that go from Python straight to the `meta` device, where `_Tally` sees no copy."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = function(*arguments, **(options or {})), function.__name__
        index = arguments[1] if name == "__getitem__" else ()
        has_list = any(isinstance(part, list) for part in (index if isinstance(index, tuple) else [index]))
        if (has_list or name in ("tensor", "new_tensor")) and result.is_meta:
            self.counts["waits"] += 1
        return result
