"""A setting is declared once, and its flag, its keyword and its stored key follow."""

import inspect
import pydoc
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml

import n2i
from n2i.cli import reconstruct
from n2i.scans.settings import ScanSettings
from n2i.settings import setting
from n2i.volumes.options import Options
from n2i.volumes.output.migration import FORMAT_2
from tests.scans.simulation import counts, project, write_array

RELEASED = yaml.safe_load((Path(__file__).with_name("stored") / "settings-2.yaml").read_text())
WITH_A_FIELD = """
import importlib.util, inspect, sys

spec = importlib.util.find_spec("n2i.scans.settings")
source = spec.loader.get_source(spec.name) + '    gain: float | None = _amount("a gain", "G")'
sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
exec(source, vars(module))

from n2i.cli.reconstruct import _parser

given = module.ScanSettings.among(vars(_parser().parse_args(["scan", "--out=out", "--gain=2,5"])))
assert "--gain G" in _parser().format_help() and not {"torch", "scipy"} & set(sys.modules)

from n2i import read_scan

assert "gain" in inspect.signature(read_scan).parameters and "a gain" in read_scan.__doc__
assert read_scan(sys.argv[1], **given).settings["gain"] == 2.5
"""


def flags(*words):
    return vars(reconstruct._parser().parse_args(["scan", "--out=out", *words]))


def test_a_new_field_reaches_the_flag_the_keyword_and_the_settings(tmp_path):
    subprocess.run([sys.executable, "-c", WITH_A_FIELD, write_array(tmp_path, counts(project()))], check=True)


def test_the_request_holds_the_options_that_decide_the_result():
    @dataclass(frozen=True, kw_only=True)
    class More(Options):
        rounds: int = setting(3, "Of iteration.", decides=True)

    request = More(method="fbp", minutes=np.float32(10), memory=1, threads=2).request()
    keys = ("method", "minutes", "weights", "output_format", "seed")
    released = {key: RELEASED[key] for key in keys} | {
        key: FORMAT_2[key] for key in request if key in FORMAT_2
    }
    assert yaml.safe_load(yaml.safe_dump(request)) == released | {"rounds": 3}
    assert Options(method="tv", alpha=2, slices=range(2)).request().items() >= {
        ("alpha", 2),
        ("slices", "0,1"),
    }


def test_the_released_keys_are_still_stored_and_still_keywords():
    keys = list(RELEASED)[list(RELEASED).index("geometry") : list(RELEASED).index("slices")]
    assert ScanSettings.of(RELEASED).stored().items() >= {(key, RELEASED[key]) for key in keys}
    for function in n2i.read_scan, n2i.reconstruct_scan:
        assert set(keys) < set(inspect.signature(function).parameters)


def test_a_former_name_is_an_alias():
    assert flags("--no-fading") == flags("--no-flux_normalisation") != flags("--fading")
    assert ScanSettings.of({"fading": True}).flux_normalisation
    assert not ScanSettings.of({"flux_normalisation": False, "fading": True}).flux_normalisation


def test_arrays_take_the_released_arguments_and_help_describes_them():
    parameters = inspect.signature(n2i.reconstruct).parameters
    positional = [name for name, one in parameters.items() if one.kind == one.POSITIONAL_OR_KEYWORD]
    assert positional == ["y", "geometry", "method", "minutes", "weights"]
    assert {"network", "trust", "alpha", "seed", "memory", "accelerator", "progress"} < set(parameters)
    assert parameters["memory"].default == 4 and "overwrite" not in parameters
    assert all(f"{name}: " in pydoc.render_doc(n2i.reconstruct).partition("Args:")[2] for name in parameters)


@pytest.mark.parametrize(
    ("name", "wrong", "right"),
    [
        ("read_scan", "centre", "center"),
        ("reconstruct_scan", "minute", "minutes"),
        ("reconstruct", "seeds", "seed"),
    ],
)
def test_an_unknown_keyword_gets_a_suggestion(name, wrong, right):
    with pytest.raises(TypeError, match=f"{name} has no keyword '{wrong}'. Did you mean '{right}'"):
        getattr(n2i, name)("scan", **{wrong: 1})


def test_a_method_is_a_module_a_dotted_name_or_a_function():
    names = [Options(method=method).request()["method"] for method in ("tv", "mine.sirt", flags)]
    assert names == ["tv", "mine.sirt", f"{__name__}.flags"]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["--method=fpb"], "Did you mean 'fbp'"),
        (["--center=left"], "--center is 'left'. Give the column"),
        (["--air=nan"], "or 'margins'"),
        (["--binning=0"], "whole number"),
        (["--memory=lots"], "gigabytes"),
        (["--alpha=1"], "belongs to --method tv"),
        (["--window", "-1:-2"], "the lower first"),
        (["--box=1:5"], "rows and then columns"),
        (["--smooth=-1"], "a σ from 0"),
    ],
)
def test_a_bad_value_is_refused_before_the_scan_is_sought(words, advice):
    with pytest.raises(n2i.InputError, match=advice):
        reconstruct.run(["absent", "--out=out", *words])
