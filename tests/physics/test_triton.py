"""What the shared suite of test_operators.py leaves open. Without a GPU, the kernels are interpreted."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from n2i.physics import backends
from n2i.physics.backends import triton as triton_backend
from n2i.physics.backends.selfcheck import operators
from n2i.physics.geometry import ConeBeam
from n2i.physics.transform import RayTransform
from tests.physics import cases
from tests.physics.cases import TRITON_DEVICE, noise

pytestmark = cases.needs_triton
interpreted = pytest.mark.skipif(TRITON_DEVICE != "cpu", reason="the kernels are compiled in this process")
OPERATORS = ["project", "transpose", "backproject", "backproject_transpose"]


def cone(**changes):
    values = {"angles": [0.4, 2.2], "image_size": 5, "pixel_size": 1, "detectors": 7, "detector_spacing": 1.4}
    return ConeBeam(**values | {"source_distance": 12, "detector_distance": 4, "rows": 5} | changes)


SMALLEST = cone(angles=[0.4], image_size=2, detectors=3, rows=2)


def assert_matches(reference, geometry, batch=1, dtype=torch.float64, tolerance=1e-9):
    theirs = operators(backends.select(reference, torch.device("cpu"), geometry.beam), geometry)
    for name, (operator, shape) in operators(triton_backend, geometry).items():
        values = noise(batch, *shape, dtype=dtype)
        found, expected = operator(values.to(TRITON_DEVICE)).cpu(), theirs[name][0](values)
        assert found.dtype == dtype and found.shape == expected.shape
        assert (found - expected).norm() <= tolerance * max(expected.norm(), 1), name


@pytest.mark.parametrize(
    "geometry",
    [
        cases.parallel(np.radians([0, 45, 90, 225]), 10),
        cases.fan([0.5, 4.3], 17, center=14.2),
        cone(image_size=7, source_row=0.7, row_spacing=1.9, slices=range(-1, 5), center=2.6),
    ],
    ids=lambda geometry: geometry.beam,
)
def test_it_has_numbas_discretisation(geometry):
    assert_matches("numba", geometry, batch=2, dtype=torch.float32, tolerance=1e-5)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(cases.any_geometry(views=2, size=7, detectors=12))
def test_no_weight_is_missed_on_any_geometry(geometry):
    assert_matches("torch", geometry)


@pytest.mark.parametrize(
    "changes",
    [
        {"source_distance": 2.6, "detector_distance": 0, "detectors": 3, "angles": [0.7], "image_size": 5},
        {"source_distance": 4.5, "source_row": -6.3, "slices": range(-4, 9), "angles": [5.3]},
        {"detector_spacing": 6.0, "row_spacing": 0.3, "detectors": 2, "rows": 1, "slices": range(-2, 3)},
    ],
    ids=["source among the corners", "steep, and all above the source", "one row of wide pixels"],
)
def test_no_weight_is_missed_in_an_odd_cone(changes):
    assert_matches("torch", cone(**changes))


@pytest.mark.parametrize(
    ("geometry", "batch"),
    [
        (cases.fan([0.3, 2.0], 12, detectors=70, detector_spacing=0.12), 5),
        (cone(angles=[1.1], image_size=3, detectors=3), 2),
    ],
    ids=["fan", "cone"],
)
def test_the_gpus_tiles_cover_the_result(monkeypatch, geometry, batch):
    tile = triton_backend.TILE if geometry.separable else triton_backend.CONE_TILE
    monkeypatch.setattr(triton_backend, "INTERPRETED_TILE", tile)
    assert_matches("torch", geometry, batch)


def test_the_norm_needs_no_device(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert RayTransform(cone().fan, "triton").norm() == RayTransform(cone().fan).norm()


@interpreted
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("geometry", [SMALLEST.fan, SMALLEST], ids=["fan", "cone"])
def test_offsets_hold_past_two_to_the_31(monkeypatch, tmp_path, geometry, name):
    """Only the last program runs, on a batch in sparse files, of which it touches the last pages."""
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    def sparse(*shape):
        path = tmp_path / str(shape)
        path.touch()
        os.truncate(path, 4 * math.prod(shape))
        tensor = torch.from_file(str(path), shared=True, size=math.prod(shape)).view(shape)
        path.unlink()
        return tensor

    def run_last(kernel, *arguments, grid, warmup):
        monkeypatch.setattr(interpreter_builder, "grid_idx", (grid[0] - 1, 0, 0), raising=False)
        monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda *_: None)
        run(kernel, *arguments, grid=(1,), warmup=warmup)

    operator, shape = operators(triton_backend, geometry)[name]
    last = noise(1, *shape)
    expected = operator(last)
    batch = 2**31 // min(last.numel(), expected.numel()) + 2
    source, result = sparse(batch, *shape), sparse(batch, *expected.shape[1:])
    source[-1:] = last
    source.new_empty = lambda *shape, **_: result if shape == result.shape else torch.empty(shape)
    run = InterpretedFunction.run
    monkeypatch.setattr(InterpretedFunction, "run", run_last)
    assert torch.equal(operator(source)[-1:], expected)


@interpreted
def test_the_cpu_takes_it_only_by_name_and_in_the_interpreter(monkeypatch):
    cpu = torch.device("cpu")
    assert backends.select("triton", cpu, "fan") is triton_backend
    assert backends.automatic.__wrapped__(cpu, "fan") == "numba"
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(backends.BackendError, match="cannot run on cpu"):
        backends.select("triton", cpu, "fan")


def test_every_kernel_compiles_once_for_ampere_and_hopper_without_spills(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.physics.compiling", "80", "90"]
    lines = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment).splitlines()
    kernels = [json.loads(line) for line in lines]
    assert len(kernels) == len(OPERATORS) * (2 * 2 * 2 + 1)  # beams, precisions and architectures; vectors
    assert {kernel["target"] for kernel in kernels} == {"sm_80", "sm_90"}
    for kernel in kernels:
        adds = kernel["beam"] == "vector" and "transpose" in kernel["kernel"]
        assert (kernel["variants"], kernel["spilled"], kernel["atomics"]) == (1, 0, adds), kernel
        assert kernel["float64"] == (kernel["bits"] == 64), kernel  # most GPUs are very slow at it
