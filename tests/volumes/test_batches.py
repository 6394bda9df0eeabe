"""Many scans, one recipe, and scans in time."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import n2i
from n2i import InputError
from n2i.training.loading import locate
from n2i.volumes.batches.members import named
from tests.report.made_up import Page
from tests.scans.simulation import AIR, counts, project, write_exchange
from tests.volumes.volumes import Heard, Stopping, volume_of, written

DEGREES = np.arange(40) * 9.0
SMALL = [(1, -1, 9, 0.04), (4, 2, 3, 0.05), (-3, -4, 2, -0.04)]
QUICK = {"method": "fbp", "report": False, "roll": 0, "align": False}


def write_scan(path, density=1.0, center=15.5, degrees=DEGREES):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    sinogram = density * project(degrees, columns=32, center=center, discs=SMALL)
    data = np.random.default_rng(0).poisson(counts(sinogram, rows=2) / 50) * 50.0
    return write_exchange(Path(path), data, degrees, np.full((1, 2, 32), AIR))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).glob("*/slices/*")}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_bad_scan_fails_alone_and_a_second_run_does_only_what_is_missing(n2i_here):
    scans = [
        write_scan("a/scan.h5"),
        write_scan("b/scan.h5", 1.2),
        Path("bad #1.h5"),
        write_scan("c.h5", 3, 12.5),
    ]
    scans[2].write_bytes(b"cut short")
    command = ["reconstruct", *scans, "--out=out", "--method=fbp", "--dtype=uint16", "--roll=0"]
    with pytest.raises(InputError, match=r"1 failed.*\n  bad #1: bad #1\.h5") as failure:
        n2i_here(*command)
    members = failure.value.result.members
    assert list(members) == ["a_scan", "b_scan", "c"]
    assert len({tuple(member.settings["window"]) for member in members.values()}) == 1
    masses = np.array([volume_of(member)[:, 6:26, 6:26].sum() for member in members.values()])
    assert masses / masses[0] == pytest.approx([1, 1.2, 3], rel=0.03)
    text = Page(Path("out/report.html")).text
    assert all(part in text for part in ("bad #1 failed", "Unlike the others: c", "columns from the others'"))

    before = stamps("out")
    write_scan(scans[2])
    n2i_here(*command)
    assert stamps("out").items() > before.items()
    page = Page(Path("out/report.html"))
    assert "bad%20%231/report.html" in page.addresses and "failed" not in page.text.rpartition("}")[2]
    write_scan("c.h5", 2)
    with pytest.raises(
        InputError, match=r"(?s)4 failed.*differs in mask\..*differs in mask, the scan's files"
    ):
        n2i_here(*command, "--mask")
    assert stamps("out").items() > before.items()

    exported = n2i.export("out", "bytes", dtype="uint8", window="auto", format="hdf5")
    assert len({tuple(member.settings["window"]) for member in exported.members.values()}) == 1
    np.testing.assert_allclose(volume_of(exported.members["c"]), volume_of(members["c"]), atol=2e-3)


def test_a_scan_that_one_window_would_leave_no_levels_gets_its_own():
    scans, options = [write_scan(f"{name}.h5") for name in "abc"], QUICK | {"dtype": "uint16"}
    with h5py.File("c.h5", "a") as file:
        file["exchange/data"][:] = AIR * np.exp(-project(DEGREES, columns=32, discs=SMALL) / 500)[:, None]
    n2i.reconstruct_scan(scans[:1], "out", **options)
    with pytest.warns(UserWarning, match="values of c differ too much"):
        members = n2i.reconstruct_scan(scans, "out", **options).members
    assert members["a"].settings["window"] == members["b"].settings["window"]
    assert np.ptp(written("out/c")) > 30_000


def test_names_differ_on_any_file_system_and_stay_as_the_day_goes_on():
    scans = [Path(name) for name in ("x/a.h5", "x/a.npy", "y/A.h5", "x/slices.h5", "x/b.h5", "x/../x/b.h5")]
    names = list(named(scans, {}))
    assert names[2:] == ["y_A", "x_slices", "b"] and len({name.lower() for name in names}) == 5
    first = write_scan("x/b.h5")
    assert list(named([Path("y/b.h5"), first], {"b": str(first.resolve())})) == ["y_b", "b"]


def test_the_tasks_of_an_array_share_a_folder_of_scans_one_fit_and_one_window(monkeypatch):
    for name, density in zip("abc", (1, 2, 1.5), strict=True):
        write_scan(f"day/{name}.h5", density)
    Path("day/notes").mkdir()
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
    options = QUICK | {"center": 15.5, "method": "tv", "dtype": "uint16", "progress": (heard := Heard())}
    for task, done in ("1", ["b"]), ("0", ["a", "b", "c"]):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        result = n2i.reconstruct_scan("day", "out", **options)
        assert (list(result.members), result.settings["finished"]) == (done, task == "0")
    assert heard.said.count("Choosing TV's α on held-out views.") == 1
    assert len({(one.settings["alpha"], *one.settings["window"]) for one in result.members.values()}) == 1
    assert "no scan is recognised in notes" in heard.warned[0]


def test_a_file_that_was_cut_short_in_a_folder_of_scans_is_not_overlooked():
    for name in "abc":
        scan = write_scan(f"day/{name}.h5")
    scan.write_bytes(scan.read_bytes()[:3000])
    with pytest.raises(InputError, match="1 failed") as failure:
        n2i.reconstruct_scan("day", "day/out", **QUICK)
    assert (list(failure.value.failed), list(failure.value.result.members)) == (["c"], ["a", "b"])


def test_a_folder_of_bare_frames_with_one_geometry_file_and_a_pattern_are_batches():
    Path("g.yaml").write_text("beam: parallel\nangles: {first: 0, step: 9}")
    for name in "a", "b", "recon":
        Path("day", name).mkdir(parents=True)
        for view, row in enumerate(project(DEGREES, columns=32, center=15.5, discs=SMALL)):
            tifffile.imwrite(f"day/{name}/p_{view:02}.tif", np.stack([row, row]).astype(np.float32))
    options = QUICK | {"center": 15.5, "progress": Heard()}
    assert list(n2i.reconstruct_scan("day", "out", geometry="g.yaml", **options).members) == ["a", "b"]
    write_scan("day/c.h5"), write_scan("day/d.h5")
    assert list(n2i.reconstruct_scan("day/*.h5", "more", **options).members) == ["c", "d"]


def test_the_day_goes_on_after_a_typo_a_scan_redone_by_hand_and_a_partial_overwrite():
    scans = [write_scan(f"{name}.h5", density) for name, density in zip("abc", (1, 3, 1), strict=True)]
    options = QUICK | {"center": 15.5, "dtype": "uint16", "report": True, "progress": (heard := Heard())}
    with pytest.raises(InputError, match="1 failed"):
        n2i.reconstruct_scan([*scans, "typo.h5"], "out", **options)
    n2i.reconstruct_scan("c.h5", "out", overwrite=True, **options | {"center": 15})
    with pytest.raises(InputError, match="differs in center"):
        n2i.reconstruct_scan("c.h5", "out", **options | {"center": 16})
    day = n2i.reconstruct_scan(scans, "out", **options)
    assert day.settings["finished"] and not day.settings["failed"] and "--window" in day.summary
    assert day.members["c"].settings["center"] == 15 and "c: It is kept" in heard.warned[-1]
    assert "made by a command of its own" in Page(day.report).text
    again = n2i.reconstruct_scan(scans[:1], "out", overwrite=True, **options)
    assert again.settings["window"] == again.members["a"].settings["window"] == day.settings["window"]

    n2i.export("out", "small", dtype="uint8")
    before = stamps("small")
    n2i.reconstruct_scan(write_scan("d.h5"), "out", **options)
    small = n2i.export("out", "small", dtype="uint8")
    assert list(small.members) == list("abcd") and stamps("small").items() > before.items()
    with pytest.raises(InputError, match="already holds"):
        n2i.export("out", "small", dtype="float32")


def test_an_interrupted_overwrite_leaves_no_old_result_among_the_new():
    scans, options = [write_scan(f"{name}.h5") for name in "abc"], QUICK | {"center": 15.5}
    n2i.reconstruct_scan(scans, "out", **options)
    before = stamps("out")
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(scans, "out", overwrite=True, progress=Stopping("Finishing", 0), **options)
    n2i.reconstruct_scan("c.h5", "out/c", overwrite=True, mask=True, **options)
    members = n2i.reconstruct_scan(scans, "out", progress=Heard(), **options).members
    assert not stamps("out").items() & before.items() and members["c"].settings["mask"]


def test_given_weights_and_a_given_alpha_are_each_scans_own():
    scans, options = [write_scan(f"{name}.h5") for name in "ab"], QUICK | {"center": 15.5, "slices": 0}
    for scan, alpha in zip(scans, (0.1, 0.2), strict=True):
        day = n2i.reconstruct_scan([scan], "tv", **options | {"method": "tv", "alpha": alpha})
    assert day.members["b"].settings["alpha"] == 0.2
    options |= {"method": "learned", "weights": shutil.copy(locate("general"), "own.ckpt")}
    n2i.reconstruct_scan(scans[:1], "out", **options)
    shutil.copy(locate("sparse"), "own.ckpt")
    with pytest.raises(InputError, match="differs in the weights' contents"):
        n2i.reconstruct_scan(scans[:1], "out", **options)


def test_scans_of_one_kind_train_once(monkeypatch):
    trained = []
    monkeypatch.setattr("n2i.volumes.learning.learn", lambda task, *_: trained.append(task.out.folder.name))
    scans = [write_scan("a.h5"), write_scan("b.h5", 2), write_scan("c.h5", degrees=np.arange(60) * 6.0)]
    options = QUICK | {"center": 15.5, "method": "learned", "stages": 0, "progress": Heard()}
    result = n2i.reconstruct_scan(scans, "out", **options)
    assert trained == ["a", "c"]
    assert result.members["b"].settings["weights"] == str(Path("out/a/weights.ckpt").resolve())
    again = n2i.reconstruct_scan("b.h5", "again", like="out", report=False, roll=0, center=15.5)
    np.testing.assert_array_equal(volume_of(again), volume_of(result.members["b"]))
    n2i.reconstruct_scan(scans[:1], "out", overwrite=True, **options)  # takes those that b has
    n2i.reconstruct_scan(scans[:2], "out", overwrite=True, share_training=False, **options)
    assert trained[2:] == ["a", "b"]


def test_like_replays_the_choices_finds_the_axis_anew_and_yields_to_a_flag(n2i_here):
    choices = {
        "method": "tv",
        "alpha": 0.01,
        "dtype": "uint8",
        "mask": True,
        "nonlinear": True,
        "columns": "1:",
    }
    first = n2i.reconstruct_scan(write_scan("a.h5"), "a", **QUICK | choices, center=15.5, slices=0).settings
    second = n2i.reconstruct_scan(write_scan("b.h5", center=14), "b", like="a", report=False).settings
    assert second.items() >= choices.items() and second["window"] == first["window"]
    assert (second["center"], second["slices"]) == (pytest.approx(14, abs=0.2), [0, 1])
    n2i_here(
        "reconstruct",
        "b.h5",
        "--out=c",
        "--like=a",
        "--method=fbp",
        "--dtype=float32",
        "--no-mask",
        "--no-report",
    )
    assert written("c").dtype == np.float32 and written("c").all()
    with pytest.raises(InputError, match="would delete"):
        n2i.reconstruct_scan("b.h5", "a", like="a", overwrite=True)
    with pytest.raises(InputError, match="no finished"):
        n2i.reconstruct_scan("b.h5", "d", like="absent")
    Path("a/settings.yaml").write_text(
        Path("a/settings.yaml").read_text().replace("method: tv", "method: my.code")
    )
    with pytest.raises(InputError, match=r"add --method my\.code"):
        n2i.reconstruct_scan("b.h5", "d", like="a")


def test_like_takes_each_scans_own_flats():
    for name, level in ("a", 1), ("b", 2):
        write_scan(f"{name}/scan.h5")
        tifffile.imwrite(f"{name}/open.tif", np.full((2, 32), level * AIR, np.float32))
    n2i.reconstruct_scan("a/scan.h5", "first", flats="a/open.tif", **QUICK)
    second = n2i.reconstruct_scan("b/scan.h5", "second", like="first", report=False, progress=Heard())
    assert Path(second.settings["flats"]).samefile("b/open.tif")


def test_a_long_rotation_is_a_series_with_one_alpha_in_which_a_change_stays_sudden(monkeypatch):
    path = write_scan("long.h5", np.repeat([1, 1, 2], 40)[:, None], degrees=np.arange(120) * 9.0)
    options = {
        "method": "tv",
        "views_per_frame": 40,
        "roll": 0,
        "center": 15.5,
        "box": "auto",
        "progress": Heard(),
    }
    failures = [OSError("the disk went away")]

    def read_scan(path, **keywords):
        if keywords.get("time") == 2 and Path("out/time_001").exists() and failures:
            raise failures.pop()
        return n2i.read_scan(path, **keywords)

    monkeypatch.setattr("n2i.volumes.scan.read_scan", read_scan)
    with pytest.raises(InputError, match="time_002: the disk went away"):
        n2i.reconstruct_scan(path, "out", report=False, **options)
    before, result = stamps("out"), n2i.reconstruct_scan(path, "out", **options)
    assert stamps("out").items() > before.items()
    series = tifffile.imread("out/hyperstack.tiff")
    np.testing.assert_array_equal(series[2], written("out/time_002"))
    assert series.sum(axis=(1, 2, 3)) / series[0].sum() == pytest.approx([1, 1, 2], rel=0.05)
    assert options["progress"].said.count("Choosing TV's α on held-out views.") == 1
    assert "time_002/report.html" in Page(result.report).addresses
    n2i.export("out", "one", format="hdf5")
    assert Path("one/volume.h5").exists()

    options |= QUICK
    with pytest.raises(InputError, match="finished"):
        n2i.reconstruct_scan(path, "out", **options)
    (notes := Path("out/time_002/notes.txt")).write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt: "):
        n2i.reconstruct_scan(path, "out", overwrite=True, **options)
    notes.unlink()
    n2i.reconstruct_scan(path, "out", time=1, overwrite=True, **options)
    assert {entry.name for entry in Path("out").iterdir()} == {"slices", "settings.yaml"}
