"""Small scans of every kind, and objects whose projections are known in closed form."""

import math
import os
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from hypothesis import strategies as st

from n2i import FanBeam, ParallelBeam

SIZE = 64
# x, y, two half-axes, tilt, attenuation; lengths as shares of the image's half width. No symmetry is left.
ELLIPSES = [(0.05, -0.03, 0.7, 0.55, 0.4, 1.0), (-0.25, 0.15, 0.25, 0.15, -0.7, 0.6)]


def evenly(views, degrees=360, first=0.0):
    return np.radians(first + np.arange(views) * degrees / views)


def unevenly(views, degrees=360):
    """Three times as dense on one side as on the other, and jittered."""
    even = (np.arange(views) + np.random.default_rng(0).uniform(-0.3, 0.3, views)) / views
    return np.radians(degrees * (even + 0.5 * np.sin(2 * math.pi * even) / (2 * math.pi)))


def parallel(angles, size=SIZE, **changes):
    lengths = {"detector_spacing": 2 / size, "pixel_size": 2 / size}
    return ParallelBeam(angles=angles, detectors=size * 3 // 2, image_size=size, **lengths).replace(**changes)


def fan(angles, size=SIZE, **changes):
    """The paper's very wide fan, with fewer pixels."""
    lengths = {"detector_spacing": math.pi / size, "pixel_size": 2 / size}
    distances = {"source_distance": 2.0, "detector_distance": 1.0}
    return FanBeam(angles=angles, detectors=2 * size, image_size=size, **lengths, **distances).replace(
        **changes
    )


def geometries(size=SIZE, views=96):
    return {
        "parallel": parallel(evenly(views, 180), size),
        "parallel, uneven, off-centre": parallel(unevenly(views + 1), size, center=0.7 * size + 0.3),
        "parallel, odd, fine detector": parallel(
            evenly(views), size + 1, detectors=2 * size + 1, detector_spacing=1.3 / size
        ),
        "fan": fan(evenly(views, first=180 / views), size),
        "fan, uneven, off-centre": fan(unevenly(views + 1), size, center=1.1 * size - 0.2),
        "fan, narrow, clockwise, in millimetres": fan(
            -evenly(views), size - 1, source_distance=11.0, detector_distance=4.0
        ).scaled(37.0),
    }


def every_geometry(size=SIZE, views=96):
    named = geometries(size, views)
    return pytest.mark.parametrize("geometry", named.values(), ids=named)


@st.composite
def any_geometry(draw, views, size, detectors):
    """Up to these counts, with any spacing, an axis even off the detector, and a source even in a corner."""
    values = {
        "angles": np.radians(draw(st.lists(st.integers(-720, 720), min_size=1, max_size=views))),
        "image_size": draw(st.integers(1, size)),
        "pixel_size": 1.0,
        "detectors": draw(st.integers(1, detectors)),
        "detector_spacing": draw(st.sampled_from([0.13, 0.7, 1.0, 2.9, 11.0])),
        "center": draw(st.none() | st.integers(-3 * detectors, 13 * detectors).map(lambda n: n / 10)),
    }
    source = draw(st.none() | st.sampled_from([1.013, 1.3, 3.0, 1000.0]))
    if source is None:
        return ParallelBeam(**values)
    return FanBeam(**values, source_distance=source * values["image_size"] / 2, detector_distance=3)


def _interpret_triton():
    """Turn the interpreter on before the kernels are imported, and spare it two thirds of its work."""
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime import interpreter

    # It would patch the language again for each inner call, and work out overflows that it does not report.
    interpreter.InterpretedFunction.__call__ = lambda self, *arguments: self.rewrite()(*arguments)
    interpreter.interpreter_builder.options = interpreter.InterpreterOptions(sanitize_overflow=False)


# A process has Triton's kernels either compiled or interpreted.
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
if find_spec("triton") and TRITON_DEVICE == "cpu":
    _interpret_triton()

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
_MPS = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="there is no Apple GPU")
BACKENDS = [
    pytest.param("numba", "cpu"),
    pytest.param("torch", "cpu"),
    pytest.param("astra", "cpu"),
    pytest.param("triton", TRITON_DEVICE, marks=needs_triton),
    pytest.param("torch", "cuda", marks=needs_cuda),
    pytest.param("astra", "cuda", marks=needs_cuda),
    pytest.param("torch", "mps", marks=_MPS),
    pytest.param("numba", "mps", marks=_MPS),
]


def is_interpreted(backend, device):
    """Then a call takes a tenth of a second on a tiny scan, and longer with each view and image row."""
    return (backend, device) == ("triton", "cpu")


def backends_where(wanted):
    return pytest.mark.parametrize(("backend", "device"), [case for case in BACKENDS if wanted(*case.values)])


every_backend = backends_where(
    lambda *case: not is_interpreted(*case)
)  # that is quick enough to iterate with


def operators(A):
    """Each linear map, with the shape that it takes."""
    image, sinogram = A.geometry.image_shape, A.geometry.sinogram_shape
    return [(A, image), (A.T, sinogram), (A.fbp, sinogram), (A.replace(weighting="odl").fbp, sinogram)]


def disc(radius, attenuation=1.0, x=0.0, y=0.0):
    return [(x, y, radius, radius, 0.0, attenuation)]


def coordinates(size):
    """x and y of the pixels' centres, as shares of the half width."""
    x = (np.arange(size) + 0.5) * 2 / size - 1
    return np.meshgrid(x, -x)


def inside(geometry, radius, x=0.0, y=0.0):
    across, up = coordinates(geometry.image_size)
    return torch.from_numpy(np.hypot(across - x, up - y) < radius)


def smooth_image(geometry):
    x, y = coordinates(geometry.image_size)
    blobs = np.exp(-((x - 0.2) ** 2 + (y + 0.1) ** 2) / 0.1) + np.exp(
        -((x + 0.3) ** 2 + (y - 0.35) ** 2) / 0.05
    )
    return torch.from_numpy(blobs).float()


def ellipse_image(geometry, ellipses, samples=8):
    """Each pixel's mean attenuation."""
    x, y = coordinates(geometry.image_size * samples)
    image = np.zeros_like(x)
    for x0, y0, a, b, tilt, value in ellipses:
        point = (x - x0 + 1j * (y - y0)) * np.exp(-1j * tilt)
        image += value * ((point.real / a) ** 2 + (point.imag / b) ** 2 < 1)
    return torch.nn.functional.avg_pool2d(torch.from_numpy(image)[None], samples)[0].float()


def ellipse_projections(geometry, ellipses):
    """Chord lengths, from the places of source and detector as points in the complex plane."""
    turn = np.exp(1j * geometry.angles)[:, None]
    target = (np.arange(geometry.detectors) - geometry.axis_column) * geometry.detector_spacing + 0j
    direction = np.full_like(target, 1j)
    if isinstance(geometry, FanBeam):
        target = target + 1j * geometry.detector_distance
        direction = target + 1j * geometry.source_distance
    target, direction = target * turn / geometry.half_width, direction / abs(direction) * turn
    sinogram = np.zeros(geometry.sinogram_shape)
    for x0, y0, a, b, tilt, value in ellipses:
        p, d = (z * np.exp(-1j * tilt) for z in (target - x0 - 1j * y0, direction))
        p, d = (z.real / a + 1j * z.imag / b for z in (p, d))  # the ellipse is now the unit circle
        miss = (p * d.conj()).imag / abs(d)
        sinogram += value * 2 * np.sqrt(np.maximum(1 - miss**2, 0)) / abs(d)
    return torch.from_numpy(sinogram * geometry.half_width).float()


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def difference(found, expected):
    """Relative, in the 2-norm."""
    found, expected = (torch.as_tensor(values).detach().cpu().double() for values in (found, expected))
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())
