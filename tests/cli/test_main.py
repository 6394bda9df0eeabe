import io
import os
import re
import resource
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from n2i import InputError
from n2i.cli.main import COMMANDS, main
from n2i.training.experiments import read_config
from tests.cli.tiny import finish, write_scan


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_has_an_example(n2i_here, capsys, command):
    with pytest.raises(SystemExit) as stop:
        n2i_here(command, "--help")
    assert not stop.value.code
    assert f"n2i {command} " in " ".join(capsys.readouterr().out.lower().partition("example")[2].split())


@pytest.mark.parametrize("command", ["fit", "predict"])
def test_the_first_page_of_help_is_short_and_names_only_real_settings(n2i_here, capsys, command):
    pages = []
    for flag in "--help", "--help_all":
        with pytest.raises(SystemExit):
            n2i_here(command, flag)
        pages.append(capsys.readouterr().out)
    assert len(pages[0].splitlines()) < 40 and "--help_all" in pages[0]
    assert set(re.findall(r"^  (--[\w.]+)", pages[0], re.M)) < set(re.findall(r"--[\w.]+", pages[1]))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_console_with_few_characters_gets_them_spelled_out(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr("n2i.cli.main.dispatch", lambda *_: print("α ≤ 2, 核\udcff"))
    main(["inspect"])
    assert console.buffer.getvalue().strip() == rb"alpha <= 2, \u6838\udcff"


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "not enough memory"),
        (RuntimeError("CUDA out of memory. Tried to allocate 2 GiB"), "not enough memory"),
        (RuntimeError("Last error:\nDuplicate GPU detected : rank 0 and rank 1 both on CUDA"), "same GPU"),
    ],
)
def test_torchs_errors_that_a_user_can_mend_are_explained_and_no_others(monkeypatch, error, cause):
    monkeypatch.setattr("n2i.cli.main.dispatch", Mock(side_effect=[error, RuntimeError("a fault")]))
    with pytest.raises(SystemExit, match=cause):
        main(["fit"])
    with pytest.raises(RuntimeError, match="a fault"):
        main(["fit"])


def test_importing_and_help_load_nothing_heavy(tmp_path):
    fbp = ["reconstruct", *write_scan(tmp_path, size=16, views=20)[0], "--method=fbp", "--out=out"]
    code = (
        "import sys, n2i, n2i.cli.main; n2i.cli.main.main(['--help']); assert 'torch' not in sys.modules;"
        "n2i.RayTransform, n2i.read_scan, n2i.load('walnut');"
        f"n2i.cli.main.main({fbp});"
        "import n2i.baselines, n2i.physics.backends.astra;"
        "heavy = {'lightning', 'odl', 'astra', 'wandb'} & set(sys.modules); assert not heavy, heavy"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


@pytest.mark.parametrize(("policy", "is_limited"), [({}, True), ({"OMP_WAIT_POLICY": "active"}, False)])
def test_idle_threads_soon_give_up_their_core_unless_the_user_says_otherwise(policy, is_limited):
    environment = {key: value for key, value in os.environ.items() if not re.match("G?OMP_|KMP_", key)}
    code = "import os, n2i.cli.main; print(os.environ.get('GOMP_SPINCOUNT'), end='')"
    found = subprocess.check_output([sys.executable, "-c", code], env=environment | policy, text=True)
    assert found.isdecimal() == is_limited


def test_a_refusal_is_one_message_and_needs_little_memory(n2i_process, tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    (tmp_path / "g.yaml").write_text("beam: parallel\nangles: {first: 0, last: 180}\n")

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))

    _, err = finish(
        n2i_process("reconstruct", "huge.npy", "--geometry=g.yaml", "--out=out", preexec_fn=cap), code=1
    )
    assert err.startswith("n2i: ") and "huge.npy" in err and err.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_the_order_of_imports_changes_no_result():
    work = (
        "torch.manual_seed(0); A = n2i.RayTransform(n2i.ParallelBeam(angles=range(9), detectors=20, "
        "detector_spacing=1, image_size=16, pixel_size=1)); y = A(torch.rand(16, 16));"
        "print(n2i.load('walnut').reconstruct(y, A.geometry).tolist(), torch.get_num_threads())"
    )
    orders = "n2i, torch", "astra, odl, numba, h5py, torch, n2i"
    first, second = (
        subprocess.check_output([sys.executable, "-c", f"import {order}; {work}"]) for order in orders
    )
    assert first == second


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.binary(max_size=40) | st.text("model: dat{}[]&*!-,3\n'\"", max_size=40).map(str.encode))
def test_any_config_text_is_read_or_refused_by_name(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    path.write_bytes(content)
    try:
        assert isinstance(read_config(path).get("model", {}), dict)
    except InputError as error:
        assert "fuzzed.yaml" in str(error)
