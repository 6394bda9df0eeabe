"""CT reconstruction that learns from noisy scans alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from n2i.process_state import brief_spinning

if TYPE_CHECKING:
    from n2i import baselines, networks, objectives
    from n2i.errors import InputError
    from n2i.passes.progress import Progress
    from n2i.physics.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
    from n2i.physics.transform import RayTransform
    from n2i.scans import read_scan
    from n2i.training.loading import load
    from n2i.volumes.arrays import reconstruct
    from n2i.volumes.exporting import export
    from n2i.volumes.scan import reconstruct_scan
    from n2i.volumes.varying import contact_sheet

__version__ = "0.1.0"
__all__ = [
    "ConeBeam",
    "FanBeam",
    "Grid",
    "InputError",
    "ParallelBeam",
    "Progress",
    "RayTransform",
    "VectorBeam",
    "baselines",
    "contact_sheet",
    "export",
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
    "contact_sheet": "n2i.volumes.varying",
    "export": "n2i.volumes.exporting",
    "VectorBeam": "n2i.physics.geometry",
    "load": "n2i.training.loading",
    "read_scan": "n2i.scans",
    "reconstruct": "n2i.volumes.arrays",
    "reconstruct_scan": "n2i.volumes.scan",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'n2i' has no attribute {name!r}")
    with brief_spinning():
        module = import_module(_HOMES.get(name, f"n2i.{name}"))
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
