"""CT reconstruction that learns from noisy scans alone."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from n2i import baselines, networks, objectives
    from n2i.errors import InputError
    from n2i.passes.progress import Progress
    from n2i.physics.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
    from n2i.physics.transform import RayTransform
    from n2i.scans import read_scan
    from n2i.training.loading import load
    from n2i.volumes.arrays import reconstruct
    from n2i.volumes.scan import reconstruct_scan

# Idle OpenMP threads spin for milliseconds by default. Beside another busy process, they keep the thread
# that they wait for off its core, and a step takes many times as long. Each runtime reads this as it loads.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    os.environ.setdefault("KMP_BLOCKTIME", "0")

__version__ = "0.1.0"
__all__ = [
    "ConeBeam",
    "FanBeam",
    "Grid",
    "InputError",
    "ParallelBeam",
    "Progress",
    "RayTransform",
    "baselines",
    "load",
    "networks",
    "objectives",
    "read_scan",
    "reconstruct",
    "reconstruct_scan",
]

# Names are imported on first use, so that `import n2i` and `n2i --help` do not wait for torch.
_HOMES = {
    "ConeBeam": "n2i.physics.geometry",
    "FanBeam": "n2i.physics.geometry",
    "Grid": "n2i.physics.geometry",
    "InputError": "n2i.errors",
    "ParallelBeam": "n2i.physics.geometry",
    "Progress": "n2i.passes.progress",
    "RayTransform": "n2i.physics.transform",
    "load": "n2i.training.loading",
    "read_scan": "n2i.scans",
    "reconstruct": "n2i.volumes.arrays",
    "reconstruct_scan": "n2i.volumes.scan",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"n2i.{name}")
    raise AttributeError(f"module 'n2i' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
