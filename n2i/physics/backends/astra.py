"""The ASTRA back end. Tensors go to its `direct_FP` and `direct_BP` by DLPack and stay on their device.

ASTRA computes in float32. Its CUDA backprojector is pixel-driven, so only close to the transpose. It has no
call for FBP's weighted backprojection and that one's transpose, so the device's other back end lends those.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import torch
from torch import Tensor

from n2i.physics.backends import BackendError, Kernels, automatic, select
from n2i.physics.convert import to_astra
from n2i.physics.geometry import Geometry

CPU_PROJECTORS = {"parallel": "linear", "fan": "line_fanflat"}  # ODL's choices; there is no linear fan
BEAMS = dict.fromkeys(CPU_PROJECTORS, __name__)
TOLERANCE = 0.2  # of the self-check: its ray model is another, but a shift by one column is past this
CALLS = {"project": "direct_FP", "transpose": "direct_BP"}


def supports(device: torch.device | str) -> bool:
    """Whether ASTRA is installed and can work on this device's tensors."""
    return _supports(torch.device(device).type)


def project(x: Tensor, geometry: Geometry) -> Tensor:
    """Line integrals: [batch, row, column] to [batch, view, detector]."""
    return _each_slice("project", x, geometry, geometry.sinogram_shape)


def transpose(y: Tensor, geometry: Geometry) -> Tensor:
    """The matrix transpose of `project`: exact on the CPU, approximate on CUDA."""
    return _each_slice("transpose", y, geometry, geometry.image_shape)


def backproject(y: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _lender(y.device, geometry).backproject(y, geometry, power)


def backproject_transpose(x: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _lender(x.device, geometry).backproject_transpose(x, geometry, power)


def workspace(operator: str, geometry: Geometry, views: int, batch: int) -> float:
    """ASTRA's copy of one slice and the test for zeros, or else what the more demanding lender takes."""
    if operator in CALLS:
        return max(1, batch / 4) * (geometry.image_size**2 + views * geometry.detectors)
    return _lender(torch.device("cpu"), geometry).workspace(operator, geometry, views, batch)


@cache
def _supports(kind: str) -> bool:
    try:
        import astra
    except ImportError:
        return False
    # torch calls AMD's devices "cuda" too.
    return kind == "cpu" or (kind == "cuda" and torch.version.hip is None and bool(astra.use_cuda()))


def _lender(device: torch.device, geometry: Geometry) -> Kernels:
    return select(automatic(device, geometry.beam, choices=("triton",)), device, geometry.beam)


def _each_slice(operator: str, batch: Tensor, geometry: Geometry, shape: tuple[int, ...]) -> Tensor:
    """A CUDA call that fails raises nothing and leaves zeros, so zeros out of anything else are suspect."""
    apply, sources = partial(_apply, CALLS[operator], geometry, shape), batch.detach().float().contiguous()
    results = apply(sources)
    suspect = sources.flatten(1).any(1) & ~results.flatten(1).any(1)
    if suspect.any():
        # The rays may just miss those slices' values. If so they miss them again, but not a slice of ones.
        probe = torch.ones_like(sources[:1])
        again = apply(torch.cat([sources[suspect], probe]))
        if not again[-1].any() and getattr(_lender(batch.device, geometry), operator)(probe, geometry).any():
            raise BackendError(
                f"ASTRA returned only zeros on {batch.device}, as it does when a call fails. The device may "
                "be short of memory: free some, or use another back end."
            )
        results[suspect] = again[:-1]
    return results.to(batch.dtype)


def _apply(call: str, geometry: Geometry, shape: tuple[int, ...], sources: Tensor) -> Tensor:
    import astra

    apply: Callable[..., object] = getattr(astra.projector, call)
    results = sources.new_zeros(len(sources), *shape)
    with _exclusive(sources.device), _projector(geometry, sources.device) as projector:
        for source, result in zip(sources, results, strict=True):
            apply(projector, source, out=result)
    return results


@contextmanager
def _projector(geometry: Geometry, device: torch.device) -> Iterator[int]:
    """An ASTRA projector's id. It lives for one call, so there is nothing to leak, pickle or copy."""
    import astra

    if device.type == "cuda":
        projector = astra.create_projector("cuda", *to_astra(geometry), {"GPUIndex": device.index})
    else:
        projector = astra.create_projector(CPU_PROJECTORS[geometry.beam], *to_astra(geometry))
    try:
        yield projector
    finally:
        astra.projector.delete(projector)


@contextmanager
def _exclusive(device: torch.device) -> Iterator[None]:
    """Keep torch's and ASTRA's work apart: ASTRA makes streams of its own, and sets the current device."""
    if device.type != "cuda":
        yield
        return
    with torch.cuda.device(device):
        torch.cuda.current_stream(device).synchronize()
        yield
        torch.cuda.synchronize(device)
