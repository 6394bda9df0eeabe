import gc
import os
import shlex
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pytest

from tests.memo import remember

# Test processes run side by side, and idle OpenMP threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

# In a new environment, an import is mostly compiling bytecode. The second process does these while the first
# does torch, and each then finds the other's work done.
WITHOUT_TORCH = "scipy.signal numba matplotlib.pyplot sympy wandb pydicom nibabel ome_zarr.reader"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries bring a million lasting objects, which the collector would search again and again."""
    gc.disable()
    for name in WITHOUT_TORCH.split() * (os.environ.get("PYTEST_XDIST_WORKER") == "gw1"):
        with suppress(ImportError):
            import_module(name)
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """Each of two processes starts on one half. While the first compiles the kernels, the second reads scans,
    which needs few of them. Otherwise both would compile the same ones at once.
    """
    if "PYTEST_XDIST_WORKER" in os.environ:
        scans = [item for item in items if item.nodeid.startswith("tests/scans/")]
        others = [item for item in items if not item.nodeid.startswith("tests/scans/")]
        others.sort(key=lambda item: not item.nodeid.startswith(("tests/physics/", "tests/networks/")))
        items[:] = others[: len(items) // 2] + scans + others[len(items) // 2 :]


@pytest.fixture(scope="session")
def real_data():
    """The folder of public walnut slices and measured scans that N2I_REAL_DATA names."""
    folder = os.environ.get("N2I_REAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("N2I_REAL_DATA names no folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def no_user_state(tmp_path_factory):
    """Tests neither see the user's W&B login or SLURM job, nor write to the user's caches."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
            patch.delenv(name)
        for name in ("NETRC", "XDG_CACHE_HOME", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
            patch.setenv(name, str(home / name.lower()))
        yield


@pytest.fixture(scope="session", autouse=True)
def common_inputs_worked_out_once():
    """Many tests start from the same phantoms and scans, whose drawing and checking outlast the test."""
    from n2i.data.phantoms import drawn
    from n2i.scans.calibration.axis.center import find_axis
    from n2i.scans.calibration.axis.span import other_span
    from n2i.scans.calibration.check.trial import fit_axis

    with pytest.MonkeyPatch.context() as patch:
        remember(patch, drawn, most=512)
        for function in find_axis, other_span, fit_axis:
            remember(patch, function, most=64)
        yield


@pytest.fixture(scope="session", autouse=True)
def float64_kernels_are_serial():
    """On one thread, where a twin does the same and compiles in a third of the time."""
    import torch

    from n2i.physics.backends.numba.threads import Kernel

    def call(kernel, *arguments, shipped=Kernel.__call__):
        is_serial = torch.get_num_threads() == 1 and all(
            each.dtype not in ("float32", "complex64") for each in arguments if hasattr(each, "dtype")
        )
        return kernel.serial(*arguments) if is_serial else shipped(kernel, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", call)
        yield


@pytest.fixture
def without_gpus(monkeypatch):
    """Neither this process nor those that it starts find one."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)


@pytest.fixture
def n2i_here(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder. A refusal raises InputError."""
    from n2i.cli.main import dispatch

    monkeypatch.chdir(tmp_path)
    return lambda command, *arguments: dispatch(command, [str(argument) for argument in arguments])


@pytest.fixture(scope="session")
def warm_python(no_user_state):
    """The path of a `python` that starts at once, since it has torch and Lightning imported."""
    if sys.platform != "linux":
        yield sys.executable
        return
    warm = str(Path(__file__).with_name("warm.py"))
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        python, address = Path(folder, "python"), f"{folder}/socket"
        client = shlex.join([sys.executable, "-IS", warm, address, str(python)])
        python.write_text(f'#!/bin/sh\nexec {client} "$@"\n')
        python.chmod(0o700)
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(address)
            listener.listen()
            command = [sys.executable, "-u", warm, "serve", str(listener.fileno())]
            streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
            server = subprocess.Popen(command, pass_fds=[listener.fileno()], cwd=folder, **streams)
        with server:
            yield str(python) if os.access(python, os.X_OK) else sys.executable


@pytest.fixture
def n2i_process(tmp_path, request):
    """Starts the installed command in the same folder. Unless it is `cold`, from the warm Python."""
    started = []

    def start(*arguments, launcher=None, cold=False, **options):
        command = [*(launcher or [Path(sys.executable).with_name("n2i")]), *map(str, arguments)]
        if sys.platform == "linux" and not cold and "preexec_fn" not in options:
            command = [request.getfixturevalue("warm_python"), *command[command[0] == sys.executable :]]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        started.append(subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.DEVNULL, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
