"""Choosing a back end for a GPU, with stand-ins for the GPU's kernels that work on the CPU."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from n2i.physics import backends
from n2i.physics.backends import BackendError, plain_torch, selfcheck
from n2i.physics.backends import astra as astra_backend
from n2i.physics.backends import numba as numba_backend
from n2i.physics.resident import resident
from tests.physics import cases
from tests.physics.cases import difference, noise

CPU, GPU = torch.device("cpu"), torch.device("cuda:1")
OPERATORS = list(selfcheck.operators(plain_torch, selfcheck.PARALLEL))


def changed(backend, **operators):
    return SimpleNamespace(**{name: getattr(backend, name) for name in OPERATORS} | operators)


def spoilt(backend, name, spoil):
    return changed(backend, **{name: lambda *given, **named: spoil(getattr(backend, name)(*given, **named))})


def no_compiler(*_):
    raise RuntimeError("a long listing\nFailed to find C compiler.")


@pytest.fixture
def gpus(monkeypatch):
    """Maps the names of the back ends that GPUs have to their stand-ins. `checks` notes each self-check."""
    installed, checks, check, load = {}, [], selfcheck.check, backends._load
    monkeypatch.setattr(backends, "_load", lambda name, *rest: installed.get(name) or load(name, *rest))
    for name in backends.GPU_BACKENDS:
        supports = lambda device, name=name: device.type == "cuda" and name in installed  # noqa: E731
        monkeypatch.setattr(f"n2i.physics.backends.{name}.supports", supports)
    monkeypatch.setattr(
        selfcheck, "check", lambda backend, device, *rest: checks.append(device) or check(backend, CPU, *rest)
    )
    for name in "outcome", "automatic":
        monkeypatch.setattr(backends, name, backends.cache(getattr(backends, name).__wrapped__))
    return SimpleNamespace(installed=installed, checks=checks)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("beam", selfcheck.SCANS)
@pytest.mark.parametrize("spoil", [lambda x: 1.001 * x, lambda x: x * np.nan, lambda x: x[:1].expand_as(x)])
def test_a_slight_fault_in_any_operator_is_found(name, beam, spoil):
    backend = spoilt(backends.select("torch", CPU, beam), name, spoil)
    assert f"`{name}`" in selfcheck.check(backend, CPU, beam).fault


@pytest.mark.parametrize("name", ["project", "transpose"])
@pytest.mark.parametrize(
    "spoil", [torch.zeros_like, lambda x: x.flip(-1), lambda x: x.flip(-2), lambda x: x * 0.7]
)
@pytest.mark.parametrize("beam", astra_backend.BEAMS)
def test_astras_wider_bound_still_finds_gross_faults(name, spoil, beam):
    assert selfcheck.check(spoilt(astra_backend, name, spoil), CPU, beam, astra_backend.TOLERANCE).fault


@pytest.mark.parametrize("beam", astra_backend.BEAMS)
def test_astras_wider_bound_finds_a_shift_by_one_column(beam):
    backend = spoilt(astra_backend, "project", lambda y: y.roll(1, -1))
    assert selfcheck.check(backend, CPU, beam, astra_backend.TOLERANCE).fault


@pytest.mark.parametrize("beam", astra_backend.BEAMS)
def test_astras_ray_models_pass_with_room_to_spare(beam):
    def pixel_driven(y, geometry):  # as on CUDA: each view counts by the density of its rays at the pixel
        y = y / torch.from_numpy(np.cos(geometry.fan_angles))
        return plain_torch.backproject(y, geometry, 1) * geometry.pixel_size**2 / geometry.axis_spacing

    for backend in astra_backend, changed(plain_torch, transpose=pixel_driven):
        assert selfcheck.check(backend, CPU, beam, 0.6 * astra_backend.TOLERANCE).fault is None


def test_the_callers_modes_do_not_reach_the_check():
    def checked(x):
        assert selfcheck.check(numba_backend, CPU, "fan").fault is None
        return x.sum()

    x, state = torch.ones(1), torch.get_rng_state()
    with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        torch.func.grad(checked)(x)
    assert torch.equal(torch.get_rng_state(), state)


def test_auto_takes_triton_and_checks_it_once_on_each_device(gpus):
    gpus.installed.update(triton=changed(plain_torch), astra=changed(plain_torch))
    for device in GPU, torch.device("cuda:0"), GPU:
        assert (
            backends.select("auto", device, "fan")
            is backends.select("triton", device, "fan")
            is gpus.installed["triton"]
        )
    assert backends.select("auto", CPU, "fan") is numba_backend
    assert gpus.checks == [GPU, torch.device("cuda:0")]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(no_compiler, "RuntimeError: .* Failed to find C compiler"), (torch.zeros_like, "differs")],
)
def test_after_a_failure_auto_warns_once_and_goes_on_but_a_name_raises(gpus, spoil, cause):
    gpus.installed.update(triton=spoilt(plain_torch, "transpose", spoil), astra=changed(plain_torch))
    with pytest.warns(UserWarning, match=f"'triton' failed its self-check on cuda:1: .*{cause}") as caught:
        assert (
            backends.select("auto", GPU, "fan")
            is backends.select("auto", GPU, "fan")
            is gpus.installed["astra"]
        )
    assert len(caught) == 1
    with pytest.raises(BackendError, match=f"{cause}.*Use the back end 'auto'"):
        backends.select("triton", GPU, "fan")


def test_the_cpu_takes_over_from_a_failed_astra(gpus):
    gpus.installed["astra"] = spoilt(plain_torch, "project", torch.zeros_like)
    with pytest.warns(UserWarning, match="'astra' failed"):
        assert backends.select("auto", GPU, "fan") == backends.OnCpu(numba_backend)


def test_without_kernels_for_the_device_the_cpu_works_and_nothing_warns(gpus):
    gpus.installed["astra"] = changed(plain_torch)
    with warnings.catch_warnings(action="error"):
        assert backends.select("auto", torch.device("mps"), "fan") == backends.OnCpu(numba_backend)
        assert backends.select("auto", GPU, "cone") == backends.OnCpu(backends.select("numba", CPU, "cone"))


def test_a_full_device_is_not_held_against_the_back_end(gpus):
    def full(_):
        raise torch.OutOfMemoryError

    gpus.installed["triton"] = spoilt(plain_torch, "project", full)
    with pytest.raises(torch.OutOfMemoryError):
        backends.select("auto", GPU, "fan")
    gpus.installed["triton"] = changed(plain_torch)
    assert backends.select("auto", GPU, "fan") is gpus.installed["triton"]


def test_the_cpus_results_go_back_to_the_device():
    geometry = cases.fan(cases.evenly(4), 8)
    direct = selfcheck.operators(numba_backend, geometry)
    for name, (operator, shape) in selfcheck.operators(backends.OnCpu(numba_backend), geometry).items():
        x = noise(2, *shape)
        assert difference(operator(x), direct[name][0](x)) == 0
        assert operator(SimpleNamespace(cpu=x.cpu, device=torch.device("meta"))).is_meta


@pytest.mark.parametrize("length", [3, 2**17])
def test_a_table_is_made_once_and_can_be_trained_with_after_inference(length):
    made, x = [], torch.ones(length, requires_grad=True)

    def ramp(length):
        made.append(length)
        return np.arange(length, dtype=float)

    with torch.inference_mode():
        resident(ramp, length, like=x)
    (x * resident(ramp, length, like=x)).sum().backward()
    assert made == [length] and x.grad.tolist() == list(range(length))
    assert resident(ramp, length, like=x.double()).dtype == torch.float64
    assert resident(ramp, length, like=x.to("meta")).is_meta
