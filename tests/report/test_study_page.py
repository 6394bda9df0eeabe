import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from n2i.cli.report import run
from n2i.errors import InputError
from n2i.evaluation.stored import read_rows
from n2i.folders import files_at
from n2i.report.publishing import RECORD
from n2i.report.study_page import write_report
from n2i.training.runs.folder import OUTDATED
from tests.report.made_up import Page, add_sweep, make_run, nuts


def write_studies(runs, *studies):
    (runs / "studies.json").write_text(json.dumps({"format": 1, "studies": studies}))


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")  # which earlier tests may leave
def test_the_command_writes_one_self_contained_page_and_its_tables(tmp_path, capsys):
    make_run(tmp_path / "lpd_min", images=nuts(), steps=100)
    add_sweep(make_run(tmp_path / "tv_u", [27.0, 28.0, 29.0], nuts(), uses_ground_truth="to pick α"))
    make_run(tmp_path / "studies/sparse", data="ffff", views=64)
    (tmp_path / "unfinished/checkpoints").mkdir(parents=True)
    write_studies(tmp_path, {"name": "views", "rows": [{"label": "64 views", "run": "studies/sparse"}]})
    run([str(tmp_path)])

    page = Page(tmp_path / "report/index.html")
    assert "index.html" in capsys.readouterr().out
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert all(text in page.text for text in ("30.00 ± 2.48", "29.39 / 0.75", "unfinished", "64 views"))
    assert "TV-U † minus Ground truth" in page.alts
    assert sum(alt.startswith("Chart") for alt in page.alts) == 4  # two of α, two of losses
    for path in (tmp_path / "results.csv", tmp_path / "report/results.csv"):
        assert [(row["method"], row["psnr"]) for row in read_rows(path)] == [
            ("tv_u", "28.0"),
            ("lpd_min", "30.0"),
        ]
    tables = {path.name for path in (tmp_path / "report/tables").iterdir()}
    assert tables == {
        f"{name}.{kind}" for name in ("results", "study-views") for kind in ("md", "csv", "tex")
    }


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")  # which earlier tests may leave
def test_names_stay_text_everywhere(tmp_path):
    name = '=1+1 <script>"a|b_$\\bad{$&\n胡桃'
    make_run(tmp_path / name, images=nuts(), steps=20)
    study = {"name": "../../up", "title": name, "curves": True, "rows": [{"label": name, "run": name}] * 2}
    write_studies(tmp_path, study, study)
    page, tables = Page(write_report(tmp_path)), tmp_path / "report/tables"
    assert "script" not in page.tags
    assert name.replace("\n", " ") in page.text
    assert read_rows(tables / "results.csv")[0]["method"].startswith("'=1+1")
    assert r'| =1+1 \<script\>"a\|b\_\$\\bad{\$\& 胡桃 |' in (tables / "results.md").read_text("utf-8")
    assert r"b\_\$\textbackslash{}bad\{\$\& 胡桃 &" in (tables / "results.tex").read_text("utf-8")
    assert len(list(tables.glob("study-up*.csv"))) == 2


def test_a_name_in_another_encoding_is_shown(tmp_path):
    try:
        make_run(tmp_path / os.fsdecode(b"caf\xe9"))
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    assert "caf\ufffd" in Page(write_report(tmp_path)).text


def test_one_runs_own_folder_is_reported(tmp_path):
    assert "31.50" in Page(write_report(make_run(tmp_path / "only", [31.5]))).text


def test_an_earlier_reports_numbers_do_not_outlive_their_run(tmp_path):
    folder = make_run(tmp_path / "a")
    (folder / "config.yaml").touch()
    write_report(tmp_path)
    (folder / "metrics.json").unlink()
    assert "No run here has been tested" in Page(write_report(tmp_path)).text
    assert read_rows(tmp_path / "results.csv") == []
    assert not list((tmp_path / "report/tables").iterdir())


@pytest.mark.parametrize("has_record", [True, False])
def test_a_report_replaces_its_own_files_and_none_of_the_users(tmp_path, has_record):
    make_run(tmp_path / "a")
    write_studies(tmp_path, {"name": "views", "rows": [{"label": "a", "run": "a"}]})
    page, tables = write_report(tmp_path), tmp_path / "report/tables"
    copy = Path(shutil.copy(tables / "study-views.tex", tables / "study-views-final.tex"))
    if not has_record:
        (tmp_path / RECORD).unlink()
    make_run(tmp_path / "b")
    for mine in tmp_path / "results.csv", tables / "study-views.md", page:
        own = mine.read_bytes()
        mine.write_bytes(own + b"a note" if has_record else b"method,psnr,ssim\nmine,30,0.9\n")
        before = {path: path.read_bytes() for path in files_at(tmp_path)}
        with pytest.raises(InputError, match=f"^{mine}: .*cannot show"):
            write_report(tmp_path)
        assert {path: path.read_bytes() for path in files_at(tmp_path)} == before
        mine.write_bytes(own)
    write_report(tmp_path)
    assert len(read_rows(tmp_path / "results.csv")) == 2
    (tmp_path / "studies.json").unlink()
    write_report(tmp_path)
    assert list(tables.glob("study-*")) == [copy]


def test_a_folder_without_runs_points_to_one_with_them(tmp_path):
    make_run(tmp_path / "cpu/fbp")
    with pytest.raises(InputError, match=r"holds no run.*cpu"):
        write_report(tmp_path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metrics.json", b'{"format": 1, "ps'),
        ("metrics.json", b'{"format": 1}'),
        ("metrics.json", b'{"format": 2}'),
        ("metrics.json", b"[1]"),
        ("slices.csv", b"slice,psnr,ssim\na,high,1"),
        ("sweep.csv", b"slice,alpha,psnr\na,1,2\nb,2,2"),
        ("examples.npz", b"PK"),
    ],
)
def test_a_damaged_or_newer_file_is_named(tmp_path, name, content):
    (make_run(tmp_path / "a") / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        write_report(tmp_path)


def test_pickled_examples_are_not_loaded(tmp_path):
    np.savez(make_run(tmp_path / "a") / "examples.npz", names=np.array([{}]))
    with pytest.raises(InputError, match="pickle"):
        write_report(tmp_path)


def test_a_run_trained_after_its_test_has_no_score_and_a_note_is_shown(tmp_path, capsys):
    make_run(tmp_path / "fbp", note="Made without ASTRA.")
    make_run(tmp_path / "mine")
    (tmp_path / "mine/metrics.json").rename(tmp_path / "mine" / OUTDATED)
    run([str(tmp_path)])
    page = Page(tmp_path / "report/index.html")
    for text in page.text, capsys.readouterr().out:
        assert "mine was trained further after its test" in text
    assert "FBP: Made without ASTRA." in page.text
    assert [row["method"] for row in read_rows(tmp_path / "results.csv")] == ["fbp"]
