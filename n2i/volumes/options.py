"""How a scan is to be reconstructed, checked before anything is read."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias, get_args

from n2i.errors import InputError, did_you_mean

MethodName: TypeAlias = Literal["learned", "fbp", "tv"]
Network: TypeAlias = Literal["auto", "volume", "slice"]
Format: TypeAlias = Literal["tiff", "zarr"]
Accelerator: TypeAlias = Literal["auto", "cpu", "gpu", "cuda", "mps"]
Slices: TypeAlias = str | int | slice | Iterable[int] | None
PathLike: TypeAlias = str | os.PathLike[str]

CHOICES = {"method": MethodName, "network": Network, "format": Format, "accelerator": Accelerator}
GB = 10**9
SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?)b?)?", re.IGNORECASE)
MAX_MINUTES = 1e6


@dataclass(frozen=True, kw_only=True)
class Options:
    """`reconstruct_scan` describes each."""

    method: MethodName = "learned"
    network: Network = "auto"
    slices: Slices = None
    minutes: float = 10.0
    weights: PathLike | None = None
    trust: bool = False
    alpha: float | None = None
    format: Format = "tiff"
    overwrite: bool = False
    seed: int = 0
    memory: float | str = 4.0
    accelerator: Accelerator = "auto"
    threads: int | None = None
    devices: int | None = None
    num_nodes: int = 1

    def __post_init__(self) -> None:
        for name, kind in CHOICES.items():
            if (value := getattr(self, name)) not in get_args(kind):
                raise InputError(
                    f"There is no --{name} '{value}'. {did_you_mean(str(value), get_args(kind))}"
                )
        if not _is_positive(self.minutes, Real) or self.minutes >= MAX_MINUTES:
            raise InputError(
                f"--minutes is {self.minutes!r}. Give a time above zero, or skip training with --weights."
            )
        for name, method in ("weights", "learned"), ("network", "learned"), ("alpha", "tv"):
            if getattr(self, name) != getattr(Options, name) and self.method != method:
                raise InputError(
                    f"--{name} belongs to --method {method}, not {self.method}. Leave one of them out."
                )
        if self.alpha is not None and not _is_positive(self.alpha, Real):
            raise InputError(f"--alpha is {self.alpha!r}. Give a number above zero.")
        for name in ("threads", "devices", "num_nodes"):
            if (value := getattr(self, name)) is not None and not _is_positive(value, Integral):
                raise InputError(f"--{name} is {value!r}. Give a whole number above zero.")
        if not isinstance(self.seed, Integral) or not 0 <= self.seed < 2**32:
            raise InputError(f"--seed is {self.seed!r}. Give a whole number from 0.")
        if not _is_positive(self.memory_bytes, Real):
            raise InputError(f"--memory is {self.memory!r}. Give gigabytes, like 8, or a size like 1500MB.")

    @property
    def memory_bytes(self) -> float:
        if not isinstance(self.memory, str):
            return float(self.memory) * GB if isinstance(self.memory, Real) else math.nan
        if not (match := SIZE.fullmatch(self.memory.strip())):
            return math.nan
        return float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index((match[2] or "g").lower()))


def slices_text(slices: Slices) -> str | None:
    """As `--slices` would name them."""
    if isinstance(slices, slice):
        return ":".join("" if end is None else str(end) for end in (slices.start, slices.stop, slices.step))
    if isinstance(slices, Iterable) and not isinstance(slices, str):
        return ",".join(map(str, slices))
    return None if slices is None else str(slices)


def _is_positive(value: object, kind: type) -> bool:
    return isinstance(value, kind) and 0 < value < math.inf  # type: ignore[operator]
