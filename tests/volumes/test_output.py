"""Volumes for the next program: windows, boxes, masks, FBP's own settings, and exports."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import n2i
from n2i import InputError
from n2i.physics.transform import RayTransform
from n2i.volumes.extents import sample_box
from tests.report.made_up import Page
from tests.volumes.volumes import Heard, Stopping, flags, save, scan_of, volume_of, written


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, geometry, _ = scan_of("cone", rows=12, size=24, noise=0.02)
    path, reading = save(tmp_path, y, geometry)

    def run(out, **keywords):
        options = reading | {"method": "fbp", "report": False, "progress": Heard()}
        return n2i.reconstruct_scan(path, out, **options | keywords)

    run.y, run.geometry, run.reading = y, geometry, reading
    return run


def test_integers_are_linear_in_the_window_and_what_it_clips_is_told(run):
    whole = volume_of(run("whole"))
    result = run("given", dtype="uint8", window="0:0.15", report=True)
    assert written("given").dtype == np.uint8
    np.testing.assert_array_equal(written("given"), np.rint(whole.astype(float).clip(0, 0.15) / 0.15 * 255))
    assert result.settings["window"] == [0, 0.15]
    shares = {"below": (whole < 0).mean(), "above": (whole > 0.15).mean()}
    assert result.settings["clipped"] == pytest.approx(shares, rel=0.01)
    assert all(
        f"{100 * shares['above']:.3g}% above" in text for text in (result.summary, Page(result.report).text)
    )
    assert any("above the window" in text for text in result.warnings)

    for keywords in {"format": "hdf5"}, {"dtype": "uint16", "window": "-1:1"}:
        assert n2i.export("given", "new", overwrite=True, **keywords).settings["clipped"] == pytest.approx(
            shares, rel=0.01
        )

    found = run("found", dtype="uint16")
    assert written("found").max() - written("found").min() > 0.7 * 65535
    np.testing.assert_allclose(volume_of(found), whole, atol=1e-5)


def test_the_window_and_the_box_find_a_small_sample_off_the_middle(tmp_path):
    geometry = scan_of("parallel", rows=1, size=48)[1]
    truth = np.zeros((40, 48, 48), np.float32)
    truth[2:5, 8:16, 26:38], truth[2:5, 10:13, 28:31] = 0.02, 0.1
    y = RayTransform(geometry)(truth) + 0.003 * np.random.default_rng(0).standard_normal((40, 48, 48))
    path, reading = save(tmp_path, y, geometry)
    options = reading | {"method": "fbp", "report": False, "dtype": "uint16", "box": "auto"}
    settings = n2i.reconstruct_scan(path, tmp_path / "out", **options).settings
    top, bottom, left, right = map(int, re.findall(r"\d+", settings["box"]))
    assert all(1 <= margin <= 7 for margin in (8 - top, bottom - 16, 26 - left, right - 38))
    assert 0.1 < settings["window"][1] < 0.14
    n2i.reconstruct_scan(path, tmp_path / "whole", **options | {"box": None, "slices": "2:5"})
    cropped = n2i.export(tmp_path / "whole", tmp_path / "cropped", box="auto").settings["box"]
    assert list(map(int, re.findall(r"\d+", cropped))) == pytest.approx([top, bottom, left, right], abs=2)


def test_the_box_of_an_oblong_grid_is_found_in_a_square_coarse_volume():
    coarse = np.zeros((2, 50, 50), np.float32)  # of 60 × 100 pixels, so the image starts at its row 10
    coarse[1, 15:20, 30:40] = 1
    rows, columns = sample_box(coarse, np.ones((60, 100), np.float32), (range(60), range(100)))
    assert (rows.start, rows.stop, columns.start, columns.stop) == pytest.approx((3, 27, 53, 87), abs=3)


@pytest.mark.parametrize("method", [{}, {"method": "learned", "weights": "general"}], ids=["fbp", "learned"])
def test_a_box_has_the_values_of_the_whole(run, method):
    whole = volume_of(run("whole", image_size=30, **method))
    part = run("part", image_size=30, box=np.s_[1:12, 9:22], report=not method, **method)
    np.testing.assert_allclose(written("part"), whole[:, 1:12, 9:22], atol=2e-5)
    assert method or "Column 15 of slices 0 to 11" in Page(part.report).alts


def test_the_report_compares_a_box_with_the_same_part_of_the_fbp(run, monkeypatch):
    options, reports = {"image_size": 30, "box": "1:12,9:30", "mask": True}, []
    monkeypatch.setattr("n2i.volumes.scan_report._trial", lambda *_: {})
    monkeypatch.setattr("n2i.volumes.scan_job.write_scan_page", lambda _, report: reports.append(report))
    fbp = volume_of(run("fbp", **options))
    run("learned", method="learned", weights="general", report=True, **options)
    [(index, image, _)], band = reports[0].examples, reports[0].band
    np.testing.assert_allclose(image, fbp[index], atol=2e-5)
    np.testing.assert_allclose(band.fbp, fbp[:, band.row - 1], atol=2e-5)


def test_the_mask_is_the_circle_that_was_measured_even_of_a_wider_object(run):
    plain, masked = (volume_of(run(f"{mask}", mask=mask, truncated=True)) for mask in (False, True))
    radius = np.hypot(*np.mgrid[-11.5:12, -11.5:12])
    assert plain[:, radius > 12].all() and not masked[:, radius > 12].any()
    np.testing.assert_array_equal(masked[:, radius < 11.5], plain[:, radius < 11.5])


def test_the_filter_and_the_gaussian_leave_no_seam(run):
    hann = RayTransform(run.geometry).fbp(run.y, "hann", tall=True)
    result = run("out", filter="hann", smooth="1.5:0.7", memory=1e-4)
    np.testing.assert_allclose(
        volume_of(result), gaussian_filter(hann, (0.7, 1.5, 1.5), mode="nearest"), atol=2e-5
    )
    assert {path.name for path in Path("out").iterdir()} == {"slices", "settings.yaml"}
    assert result.report is None and "smoothed" in result.verdict


def test_the_fbp_comes_at_no_second_cost_and_blends_with_the_result(run, monkeypatch):
    fbp, calls, share = volume_of(run("fbp")), [], RayTransform.fbp_share
    monkeypatch.setattr(RayTransform, "fbp_share", lambda *a, **k: calls.append(1) or share(*a, **k))
    alone = volume_of(run("alone", method="learned", weights="general"))
    once = len(calls)
    both = run("both", method="learned", weights="general", with_fbp=True)
    assert len(calls) == 2 * once
    np.testing.assert_allclose(volume_of(both), alone, atol=1e-6)
    np.testing.assert_allclose(tifffile.imread("both/fbp/slice_00005.tiff"), fbp[5], atol=1e-6)

    Path("scan.npy").unlink()
    blend = n2i.export("both", "blend", strength=0.7, format="hdf5", box="2:20,4:24")
    np.testing.assert_allclose(volume_of(blend), (0.7 * alone + 0.3 * fbp)[:, 2:20, 4:], atol=1e-6)
    again = n2i.export("blend", "again", format="bigtiff", dtype="uint16", box="5:9,6:22")
    np.testing.assert_allclose(volume_of(again), volume_of(blend)[:, 3:7, 2:18], atol=1e-5)
    for source, out, keywords, message in [
        ("alone", "new", {"strength": 0.5}, "--with_fbp"),
        ("blend", "new", {"box": "0:9,6:22"}, "passes 2:20,4:24"),
        ("absent", "new", {}, "no finished"),
        ("both", "both", {"overwrite": True}, "another --out"),
        ("both", "blend", {}, "already holds"),
    ]:
        with pytest.raises(InputError, match=message):
            n2i.export(source, out, **keywords)
    Path("both/slices/slice_00003.tiff").unlink()
    with pytest.raises(InputError, match="missing"):
        n2i.export("both", "new")
    assert not Path("new").exists()


def test_an_interrupted_export_goes_on(run, n2i_here):
    whole, progress = volume_of(run("whole")), Stopping("Exporting", 0.5)
    with pytest.raises(KeyboardInterrupt):
        n2i.export("whole", "new", dtype="uint16", window=(-1, 0.1), progress=progress)
    with pytest.raises(InputError, match="differs in window"):
        n2i.export("whole", "new", dtype="uint16", window=(-1, 2))
    n2i_here("export", "whole", "--out=new", "--dtype=uint16", "--window", "-1:0.1")
    np.testing.assert_allclose(written("new") / 65535 * 1.1 - 1, whole.clip(None, 0.1), atol=1e-5)


def test_the_reports_last_command_repeats_the_run(run, n2i_here):
    first = run(
        "it's here", report=True, dtype="uint16", window=(-0.1, 0.3), smooth=(1, 0), views="2:", mask=True
    )
    [command] = re.findall("<pre>(.*)</pre>", first.report.read_text("utf-8"))
    n2i_here(*shlex.split(html.unescape(command))[1:])
    np.testing.assert_array_equal(written("it's here_again"), written("it's here"))


def test_a_flag_without_effect_is_named(run, n2i_here, capsys):
    idle = [
        "--minutes=3",
        "--window=0:1",
        "--energy=20",
        "--frame_step=4",
        "--with_fbp",
        "--no-share_training",
        "--interpolate_flats",
    ]
    n2i_here(
        "reconstruct",
        "scan.npy",
        *flags(run.reading),
        "--out=a",
        "--method=fbp",
        "--no_report",
        "--skip-views=3",
        *idle,
    )
    named = re.findall(r"Warning: (--[\w-]+) has no effect", capsys.readouterr().out)
    assert sorted(named) == sorted(flag.partition("=")[0] for flag in idle)
