import math
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astra
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from torch.utils._python_dispatch import TorchDispatchMode

import n2i
from n2i.physics.backends import astra as astra_backend
from n2i.physics.backends import numba as numba_backend
from n2i.physics.backends import plain_torch
from n2i.physics.fbp import RampFBP
from tests.physics import cases
from tests.physics.cases import difference, evenly, fan, noise, parallel

SYMMETRIES = {
    "all eight moves": evenly(16, first=360 / 32),
    "views on the axes and diagonals": evenly(16),
    "quarter turns only": evenly(12, first=7),
    "half turns only": evenly(6, first=7),
    "mirrors only": np.radians([10, 80, 25, 65]),
    "half circle": evenly(8, 180),
    "three of four splits": np.delete(evenly(32, first=360 / 64), slice(0, None, 4)),
    "repeated views": np.radians([0, 30, 30, 120, 360, 390]),
    "clockwise, many turns": -evenly(16, 1440 + 360, first=4),
    "nearly symmetric": evenly(8, first=10) + 1e-3 * np.arange(8),
    "none": cases.unevenly(11),
    "one view": np.array([2.0]),
}


def results(backend, geometry, batch=1, dtype=torch.float64):
    x, y = (noise(batch, *shape, dtype=dtype) for shape in (geometry.image_shape, geometry.sinogram_shape))
    found = [backend.project(x, geometry), backend.transpose(y, geometry)]
    for power in 1, 2:
        found += [backend.backproject(y, geometry, power), backend.backproject_transpose(x, geometry, power)]
    return found


def assert_numba_matches_torch(geometry, batch=1, dtype=torch.float64, tolerance=1e-7):
    pairs = zip(
        *(results(backend, geometry, batch, dtype) for backend in (numba_backend, plain_torch)), strict=True
    )
    for found, expected in pairs:
        assert found.dtype == expected.dtype == dtype
        assert (found - expected).norm() <= tolerance * max(expected.norm(), 1)


@pytest.mark.parametrize("angles", SYMMETRIES.values(), ids=SYMMETRIES)
@pytest.mark.parametrize("beam", [fan, parallel])
@pytest.mark.parametrize(("size", "center"), [(12, None), (13, None), (12, 9.3)])
def test_numba_matches_torch_whatever_symmetry_it_uses(angles, beam, size, center):
    assert_numba_matches_torch(beam(angles, size, center=center))


@pytest.mark.parametrize("symmetry", ["all eight moves", "half turns only", "three of four splits", "none"])
@pytest.mark.parametrize("batch", [1, 2, 3, 5, 8, 9, 13])
def test_batches_that_fill_the_lanes_unevenly(symmetry, batch):
    assert_numba_matches_torch(fan(SYMMETRIES[symmetry], 12), batch, torch.float32, tolerance=1e-4)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(cases.any_geometry(views=6, size=20, detectors=30))
def test_numba_matches_torch_on_any_geometry(geometry):
    assert_numba_matches_torch(geometry)


def test_numba_gives_the_same_on_any_number_of_threads_and_keeps_the_setting():
    geometry, before, found = fan(cases.unevenly(21), 16), torch.get_num_threads(), []
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            found.append(results(numba_backend, geometry, batch=8, dtype=torch.float32))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert all(difference(*pair) < 1e-12 for pair in zip(*found, strict=True))


def test_numba_can_be_called_from_several_threads():
    A, images = n2i.RayTransform(fan(evenly(16), 16)), noise(8, 16, 16)
    with ThreadPoolExecutor(4) as pool:
        assert difference(torch.stack(list(pool.map(A, images))), A(images)) < 1e-5


def test_kernels_compile_once_and_say_so_where_the_package_is_read_only(tmp_path, warm_python):
    package = shutil.copytree(
        Path(n2i.__file__).parent, tmp_path / "n2i", ignore=shutil.ignore_patterns("__pycache__", "*.ckpt")
    )
    # Permissions do not stop root, but a file in the cache folder's place does.
    (package / "physics/backends/numba/__pycache__").touch()
    script = (
        "import torch, n2i\n"
        "beam = n2i.ParallelBeam(angles=[0], detectors=4, detector_spacing=1, image_size=4, pixel_size=1)\n"
        "print(int(n2i.RayTransform(beam)(torch.ones(4, 4)).sum()), n2i.__file__)"
    )
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home/cache")}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | home

    def compiled_kernels(compiles):
        command = [warm_python, "-c", script]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.stdout.strip() == f"16 {package / '__init__.py'}", done.stderr
        assert done.stderr.count("Compiling kernels") == compiles
        return {file: file.stat().st_mtime_ns for file in (tmp_path / "home").rglob("*.nbc")}

    first = compiled_kernels(compiles=True)
    assert any("project" in file.name for file in first)
    assert compiled_kernels(compiles=False) == first


class Watcher(TorchDispatchMode):
    """Notes the size and type of every tensor that torch makes."""

    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.made.append(result)
        return result


def test_torch_works_in_bounded_chunks_with_the_same_results(monkeypatch):
    geometry = fan(cases.unevenly(24), 32)
    whole = results(plain_torch, geometry, batch=2)
    monkeypatch.setattr(plain_torch, "CHUNK", 1500)
    with Watcher() as watcher:
        chunked = results(plain_torch, geometry, batch=2)
    assert all(difference(*pair) < 1e-12 for pair in zip(chunked, whole, strict=True))
    assert max(tensor.numel() for tensor in watcher.made) < 3 * 2 * 32 * 32  # the image and its transpose


def test_torch_puts_no_float64_on_a_device():
    A = n2i.RayTransform(fan(evenly(8, 250), 8))
    with Watcher() as watcher:
        y = A(torch.empty(8, 8, device="meta"))
        images = A.T(y), A.fbp(y, extend=True)
    assert all(image.is_meta for image in images)
    assert not any(tensor.is_meta and tensor.dtype == torch.float64 for tensor in watcher.made)


def test_a_back_end_may_bring_its_own_fbp(monkeypatch):
    A, y = n2i.RayTransform(fan(evenly(16), 16).stacked(2), "torch"), noise(2, 16, 32)
    lender = A.replace(backend="numba")
    assert not torch.equal(A.fbp(y), lender.fbp(y)) and A.memory("fbp", "cpu") != lender.memory("fbp", "cpu")
    monkeypatch.setattr(plain_torch, "fbp", RampFBP(numba_backend), raising=False)
    assert torch.equal(A.fbp(y), lender.fbp(y)) and A.memory("fbp", "cpu") == lender.memory("fbp", "cpu")


def test_astra_keeps_no_projector_even_after_a_failure(monkeypatch):
    made, create = [], astra.create_projector
    monkeypatch.setattr(astra, "create_projector", lambda *given: made.append(create(*given)) or made[-1])
    geometry = fan(evenly(4), 8)
    results(astra_backend, geometry, batch=2)
    with pytest.raises(ValueError):
        astra_backend.project(torch.zeros(1, 5, 5), geometry)
    assert len(made) == 3
    for projector in made:
        with pytest.raises(Exception, match=r"(?i)not found"):
            astra.projector.is_cuda(projector)


def fail_silently(monkeypatch, call, times):
    """As ASTRA does on CUDA: the result is left as it was."""
    works, failures = getattr(astra.projector, call), iter(range(times))
    monkeypatch.setattr(
        astra.projector, call, lambda *given, out: next(failures, None) is None and works(*given, out=out)
    )


@pytest.mark.parametrize("call", ["direct_FP", "direct_BP"])
def test_astras_silent_failure_is_mended_or_an_error_but_never_zeros(monkeypatch, call):
    geometry = fan(evenly(4), 8)
    expected = results(astra_backend, geometry, batch=2)
    fail_silently(monkeypatch, call, times=1)
    assert all(map(torch.equal, results(astra_backend, geometry, batch=2), expected))
    fail_silently(monkeypatch, call, times=100)
    with pytest.raises(n2i.InputError, match="only zeros"):
        results(astra_backend, geometry, batch=2)


@pytest.mark.parametrize("center", [None, 500])
def test_astras_true_zeros_are_no_failure(center):
    x = torch.zeros(2, 8, 8)
    x[1, 0, 0] = 1  # in a corner that no ray crosses
    assert not astra_backend.project(x, parallel([0.0], 8, detectors=2, center=center)).any()


@cases.needs_cuda
@pytest.mark.parametrize("backend", ["astra", pytest.param("triton", marks=cases.needs_triton)])
def test_a_side_stream_on_the_last_gpu_is_waited_for(backend):
    device, before = torch.device("cuda", torch.cuda.device_count() - 1), torch.cuda.current_device()
    geometry = parallel(evenly(90, 180))
    image = cases.smooth_image(geometry)
    with torch.cuda.stream(torch.cuda.Stream(device)):
        late = image.to(device)
        for _ in range(1000):
            late = late * math.exp(0.001)
        y = n2i.RayTransform(geometry, backend)(late).cpu()
    assert difference(y, math.e * n2i.RayTransform(geometry)(image)) < 0.01
    assert torch.cuda.current_device() == before
