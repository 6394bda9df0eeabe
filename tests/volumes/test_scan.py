import inspect
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml

import n2i
from n2i.cli.reconstruct import _parser
from n2i.training.loading import locate
from tests.report.made_up import Page
from tests.volumes.volumes import BEAMS, Heard, Stopping, error, save, scan_of, volume_of, written


@pytest.fixture
def cone(tmp_path):
    y, geometry, _ = scan_of("cone", rows=40)
    return save(tmp_path, y, geometry)


def test_every_flag_is_a_keyword():
    keywords = {
        *inspect.signature(n2i.reconstruct_scan).parameters,
        *inspect.signature(n2i.read_scan).parameters,
    }
    assert set(vars(_parser().parse_args(["scan", "--out=out"]))) - keywords == {"scan"}


@pytest.mark.parametrize("beam", BEAMS)
def test_all_slices_are_written_with_the_voxels_size(tmp_path, beam, capsys):
    y, geometry, truth = scan_of(beam, rows=12, noise=0)
    path, reading = save(tmp_path, y, geometry)
    result = n2i.reconstruct_scan(path, tmp_path / "out", method="fbp", progress=Heard(), **reading)
    assert error(written(tmp_path / "out"), truth) < 0.015
    with tifffile.TiffFile(result.slices / "slice_00011.tiff") as file:
        assert file.pages[0].resolution == (2, 2)
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.5, "mm")
    assert {"Slice 6", "Row 16 of slices 0 to 11", "Column 16 of slices 0 to 11"} <= set(
        Page(result.report).alts
    )
    assert result.settings == yaml.safe_load((tmp_path / "out/settings.yaml").read_text())
    assert not capsys.readouterr().out


def test_slices_that_views_miss_are_counted(cone, tmp_path):
    path, reading = cone
    whole = n2i.read_scan(path, **reading).volume_geometry.complete_slices
    with pytest.warns(UserWarning, match=f"{40 - len(whole)} of the 40 slices"):
        result = n2i.reconstruct_scan(path, tmp_path / "all", method="fbp", **reading)
    assert result.warnings[0] in Page(result.report).text
    assert not n2i.reconstruct_scan(path, tmp_path / "some", method="fbp", slices=whole, **reading).warnings
    np.testing.assert_allclose(written(tmp_path / "some"), written(tmp_path / "all")[whole], atol=2e-5)


def test_the_scans_own_warnings_are_printed_and_shown(cone, n2i_here, monkeypatch, capsys):
    path, reading = cone
    scan = replace(n2i.read_scan(path, **reading), warnings=["The beam went out."])
    for name in ("n2i.volumes.scan.read_scan", "n2i.scans.read_scan"):
        monkeypatch.setattr(name, lambda *_, **__: scan)
    n2i_here("reconstruct", path, "--out=out", "--method=fbp")
    n2i_here("inspect", path)
    assert capsys.readouterr().out.count("\nWarning: The beam went out.\n") == 2
    page = Page(Path("out/report.html"))
    assert "The beam went out." in page.text and "Residual by view" in page.text


@pytest.mark.parametrize("format", ["tiff", "zarr", "hdf5"])
@pytest.mark.parametrize("overlaps", [False, True], ids=["in turn", "as on a GPU"])
def test_an_interruption_loses_no_finished_slab(cone, tmp_path, monkeypatch, format, overlaps):
    monkeypatch.setattr("n2i.passes.planning.Budget.overlaps", lambda *_: overlaps)
    pytest.importorskip("zarr")
    path, reading = cone
    options = reading | {"method": "fbp", "report": False, "progress": Heard()}
    n2i.reconstruct_scan(path, tmp_path / "whole", **options)
    options |= {"format": format, "memory": 0.001, "progress": (heard := Stopping("Reconstructing", 0.3))}
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", **options)
    result = n2i.reconstruct_scan(path, tmp_path / "out", **options)
    assert heard.shares == [0, 16 / 40, 0, 16 / 24, 1]
    np.testing.assert_allclose(volume_of(result), written(tmp_path / "whole"), atol=2e-5)


def test_a_slice_that_a_power_cut_left_short_is_made_again(cone, tmp_path):
    path, reading = cone
    options = reading | {"method": "fbp", "memory": 0.001, "progress": Stopping("Reconstructing", 0.3)}
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", **options)
    (tmp_path / "out/slices/slice_00000.tiff").write_bytes(b"")
    (tmp_path / "out/slices/.slice_00030.tiff.0.partial").write_bytes(b"")
    n2i.reconstruct_scan(path, tmp_path / "out", **options)
    assert written(tmp_path / "out").shape == (40, 32, 32)


def test_a_disk_too_small_is_refused_before_anything_is_deleted(cone, tmp_path, monkeypatch):
    path, reading = cone
    options = reading | {"method": "fbp", "overwrite": True, "report": False, "progress": Heard()}
    n2i.reconstruct_scan(path, tmp_path / "out", slices="20:30", **options)
    usage = shutil.disk_usage(tmp_path)._replace(free=60_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(n2i.InputError, match="GB free"):
        n2i.reconstruct_scan(path, tmp_path / "out", **options)
    assert len(written(tmp_path / "out")) == 10
    n2i.reconstruct_scan(path, tmp_path / "out", slices=slice(0, 10), **options)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_tv_of_a_volume_is_judged_against_a_gaussian_in_three_dimensions(tmp_path, beam):
    y, geometry, truth = scan_of(beam, rows=16, size=24, views=60, noise=0.15)
    path, reading = save(tmp_path, y, geometry)
    options = reading | {"method": "tv", "progress": Heard()}
    result = n2i.reconstruct_scan(path, tmp_path / "out", **options)
    assert error(written(tmp_path / "out"), truth) < 0.5 * error(n2i.reconstruct(y, geometry, "fbp"), truth)
    assert "along the axis" in result.verdict
    shares = options["progress"].finishing
    assert shares == sorted(shares) and np.diff(shares[:-1]).max() < 0.2 and shares[-2] > 0.6
    assert "Along the axis: row 12 of slices 0 to 15" in Page(result.report).text
    too_smooth = n2i.reconstruct_scan(path, tmp_path / "flat", alpha=30 * result.settings["alpha"], **options)
    assert too_smooth.verdict.startswith("TV did not help")
    assert too_smooth.settings["exposure_factor"] < 1 < result.settings["exposure_factor"]


def test_an_interrupted_tv_goes_on_from_its_iteration_and_leaves_no_scratch(tmp_path):
    y, geometry, _ = scan_of("cone", rows=8, size=16, views=24)
    path, reading = save(tmp_path, y, geometry)
    options = reading | {
        "method": "tv",
        "alpha": 0.1,
        "report": False,
        "progress": Stopping("Iterating", 0.5),
    }
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", **options)
    assert list((tmp_path / "out").glob(".*/journal.json"))
    for out in "out", "whole":
        n2i.reconstruct_scan(path, tmp_path / out, **options)
    np.testing.assert_array_equal(written(tmp_path / "out"), written(tmp_path / "whole"))
    assert not list((tmp_path / "out").glob(".*"))


def test_the_slice_network_takes_the_rows_of_a_cone_that_are_fans(tmp_path):
    y, geometry, _ = scan_of("cone")
    path, reading = save(tmp_path, y, geometry)
    checkpoint, weights = torch.load(locate("walnut")), tmp_path / "one_pass.ckpt"
    checkpoint["n2i"]["config"]["model"]["symmetries"] = 1
    torch.save(checkpoint, weights)
    result = n2i.reconstruct_scan(path, tmp_path / "out", weights=weights, progress=Heard(), **reading)
    assert result.settings["slices"] == n2i.read_scan(path, **reading).default_slices
    assert result.settings["view_errors"]["result"] < result.settings["view_errors"]["fbp"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_device_that_is_not_there_is_refused(cone, tmp_path):
    with pytest.raises(n2i.InputError, match="finds no such device"):
        n2i.reconstruct_scan(cone[0], tmp_path / "out", accelerator="cuda")
    assert not (tmp_path / "out").exists()
