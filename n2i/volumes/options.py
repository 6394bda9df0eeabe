"""How a scan is to be reconstructed, checked before anything is read."""
# ruff: noqa: RUF009 (`setting` makes a field)

import math
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, TypeAlias

from n2i.errors import InputError, did_you_mean
from n2i.indices import Indices, indices_text
from n2i.limits import GB
from n2i.physics import BackendName
from n2i.settings import COUNT, Settings, give, is_positive, numbers, setting
from n2i.settings import PathLike as PathLike
from n2i.volumes.output.options import (
    AUTO,
    Dtype,
    Format,
    Pair,
    box_setting,
    dtype_setting,
    format_setting,
    overwrite_setting,
    window_setting,
)

MethodName: TypeAlias = str | Callable[..., Any]
Network: TypeAlias = Literal["auto", "volume", "slice"]

SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?)b?)?", re.IGNORECASE)
MAX_SIGMA = 50
MAX_MINUTES = 1e6
OF_ONE_SLICE = ("method", "weights", "stages", "alpha", "filter", "smooth")  # which `inspect` can vary
BUILT_IN = ("fbp", "learned", "tv")


def method_names() -> list[str]:
    """The modules in `methods/`. None is imported."""
    modules = pkgutil.iter_modules([str(Path(__file__).with_name("methods"))])
    return [module.name for module in modules if not module.name.startswith("_")] or list(BUILT_IN)


def _check_method(method: Any) -> str | None:
    parts = method.split(".") if isinstance(method, str) else []
    if callable(method) or method in method_names() or (parts[1:] and all(map(str.isidentifier, parts))):
        return None
    return f"{did_you_mean(str(method), method_names())} Name a method of your own as module.function."


def _bytes(memory: Any) -> float:
    if not isinstance(memory, str):
        return float(memory) * GB if isinstance(memory, Real) else math.nan
    if not (match := SIZE.fullmatch(memory.strip())):
        return math.nan
    return float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index((match[2] or "g").lower()))


def _is_smoothing(smooth: Any) -> bool:
    return len(sigmas := numbers(smooth)) in (1, 2) and all(0 <= sigma <= MAX_SIGMA for sigma in sigmas)


def _processes(default: int | None, help: str) -> Any:
    return setting(default, help, "N", COUNT, group="hardware", arrays=False)


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The flags of `n2i reconstruct`, and the keywords of `reconstruct_scan` and `reconstruct`."""

    method: MethodName = setting(
        "learned",
        f"{', '.join(method_names())}, or your own: module.function or, in Python, the function.",
        "NAME",
        _check_method,
        group="the method",
        decides=True,
    )
    network: Network = setting(
        "auto", "Of the learned method. 'auto' chooses by the scan.", method="learned", decides="if given"
    )
    stages: int | None = setting(
        None,
        "Of the volume network, with the projector in the loop; 0 only refines the FBP. Held-out views "
        "choose otherwise.",
        "N",
        give(
            "a whole number from 0 to 20",
            lambda stages: isinstance(stages, Integral) and 0 <= int(stages) <= 20,
        ),
        convert=int,
        method="learned",
        decides="if given",
    )
    minutes: float = setting(
        10.0,
        "To train for, at most.",
        check=give(
            "a time above zero, or skip training with --weights",
            lambda minutes: is_positive(minutes) and minutes < MAX_MINUTES,
        ),
        convert=float,
        decides=True,
    )
    weights: PathLike | None = setting(
        None,
        "Skip training, and use 'general', 'thin', 'sparse', 'walnut', a checkpoint or an earlier result's "
        "folder.",
        method="learned",
        decides=True,
    )
    trust: bool = setting(False, "Let the weights name classes outside n2i.")
    alpha: float | None = setting(
        None,
        "TV's weight, which is otherwise picked on held-out views.",
        check=give("a number above zero", is_positive),
        convert=float,
        method="tv",
        decides="if given",
    )
    seed: int = setting(
        0,
        "Of training.",
        check=give(
            "a whole number from 0", lambda seed: isinstance(seed, Integral) and 0 <= int(seed) < 2**32
        ),
        convert=int,
        decides=True,
    )
    filter: Literal["ram-lak", "shepp-logan", "cosine", "hamming", "hann"] = setting(
        "ram-lak", "FBP's filter, from the sharpest to the smoothest.", decides=True
    )
    smooth: float | str | Sequence[float] | None = setting(
        None,
        "A Gaussian after FBP: its σ in voxels, or that within a slice and that along the axis, like 1.5:0.",
        "SIGMA",
        give(f"a σ from 0 to {MAX_SIGMA} voxels, or two, like 1.5:0", _is_smoothing),
        convert=lambda smooth: sigmas if (sigmas := numbers(smooth))[1:] else sigmas[0],
        decides=True,
    )
    backend: BackendName = setting(
        "auto",
        "The kernels that compute the slices. On a CPU, 'auto' takes approximate ones for a large scan, and "
        "'numba' the direct ones.",
        decides="if given",
    )
    format: Format = format_setting("tiff")
    dtype: Dtype = dtype_setting("float32")
    window: Pair = window_setting()
    slices: Indices = setting(
        None,
        "Only these, numbered as the detector's rows: 148, 100:200 or, in Python, also a range.",
        convert=indices_text,
        decides="if given",
        arrays=False,
    )
    box: Pair = box_setting()
    mask: bool = setting(False, "Zero what lies outside the scanned circle.", decides=True, arrays=False)
    with_fbp: bool = setting(False, "Write the FBP too, to fbp/.", decides=True, arrays=False)
    report: bool = setting(True, "Judge the result, and write report.html.", arrays=False)
    overwrite: bool = overwrite_setting()
    like: PathLike | None = setting(
        None,
        "Replay the choices of an earlier result: its corrections, method, weights and window. The axis is "
        "found anew, and other flags win.",
        "DIR",
        group="many scans alike",
        arrays=False,
    )
    share_training: bool = setting(
        True, "Scans of one size in a batch take the weights, or the α, of the first.", arrays=False
    )
    memory: float | str = setting(
        4.0,
        "For each process to work in: gigabytes, like 8, or a size, like 1500MB.",
        "GB",
        give("gigabytes, like 8, or a size like 1500MB", lambda memory: is_positive(_bytes(memory))),
        group="hardware",
    )
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = setting(
        "auto", "'auto' takes a GPU, if there is one.", group="hardware"
    )
    threads: int | None = _processes(None, "CPU threads of each process, if not its share of them.")
    devices: int | None = _processes(
        None,
        "GPUs, or CPU processes, on each node, if not every GPU. Each runs a calling script from its start.",
    )
    num_nodes: int = _processes(1, "How many machines run it.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, one in self.declared().items():
            if (
                one.method not in (None, self.method)
                and self.method in BUILT_IN
                and not self.like  # which may bring the method
                and getattr(self, name) != one.default
            ):
                raise InputError(
                    f"--{name} belongs to --method {one.method}, not {self.method}. Leave one of them out."
                )

    def request(self) -> dict[str, Any]:
        """The options that decide the result, as settings.yaml holds them. The run adds what it chooses."""
        return {
            key: value
            for one, (key, value) in zip(self.declared().values(), self.stored().items(), strict=True)
            if one.decides is True or (one.decides and value != one.default)
        }

    @property
    def fits(self) -> bool:
        """Whether weights or an α are left to fit to the scan."""
        return self.method in ("learned", "tv") and not (self.weights or self.alpha)

    @property
    def finds_window(self) -> bool:
        return self.dtype != "float32" and self.window in (None, AUTO)

    @property
    def sigmas(self) -> list[float]:
        """Of `smooth`. There are none if nothing is smoothed."""
        return sigmas if any(sigmas := numbers(self.smooth)) else []

    @property
    def memory_bytes(self) -> float:
        return _bytes(self.memory)
