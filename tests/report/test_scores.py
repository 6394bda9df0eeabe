import json

import pytest
from scipy import stats

from n2i.errors import InputError
from n2i.evaluation.results import main_runs
from n2i.evaluation.sweeps import read_studies
from n2i.report.score_tables import duration, main_table, results, study_table
from tests.report.made_up import make_run


def test_intervals_are_students_and_differences_are_paired(tmp_path):
    worse, better = [20.0, 25.0, 33.0, 28.0], [21.0, 26.2, 33.9, 29.1]
    make_run(tmp_path / "fbp", worse)
    make_run(tmp_path / "mine", better)
    fbp, mine = main_table(tmp_path)
    for key, test in (
        ("psnr", stats.ttest_1samp(worse, 0)),
        ("psnr_difference", stats.ttest_rel(worse, better)),
    ):
        ends = fbp[key] - fbp[f"{key}_ci95"], fbp[key] + fbp[f"{key}_ci95"]
        assert ends == pytest.approx(tuple(test.confidence_interval(0.95)))
    assert (fbp["paper_psnr"], mine["paper_psnr"]) == (19.01, None)


def test_neither_ground_truth_nor_nan_wins(tmp_path):
    make_run(tmp_path / "a", [float("nan")])
    make_run(tmp_path / "b", [30.0])
    make_run(tmp_path / "c", [35.0], uses_ground_truth="to train")
    rows = results(main_runs(tmp_path)).rows
    assert [(label.text, psnr.text, psnr.bold) for label, psnr, *_ in rows] == [
        ("a", "not finite", False),
        ("b", "30.00", True),
        ("c †", "35.00", False),
    ]


@pytest.mark.parametrize("other", [{"data": "ffff"}, {"part": "validation"}])
def test_runs_on_different_data_are_refused_by_name(tmp_path, other):
    make_run(tmp_path / "first")
    make_run(tmp_path / "second", **other)
    with pytest.raises(InputError, match=r"(?s)different data.*first: .*second: "):
        main_table(tmp_path)


def test_a_study_compares_only_rows_with_the_same_data_and_names_the_missing(tmp_path):
    make_run(tmp_path / "a")
    make_run(tmp_path / "b", [30.0, 31.0, 32.0])
    make_run(tmp_path / "c", data="ffff", views=64)
    rows = [{"label": name, "run": name} for name in "abcd"]
    (tmp_path / "studies.json").write_text(
        json.dumps({"format": 1, "studies": [{"name": "s", "rows": rows}]})
    )
    table = study_table(read_studies(tmp_path)[0], "s")
    assert [record.get("psnr_difference") for record in table.records] == [None, 1, None, None]
    assert table.rows[3][1].text == "not run"


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.05, "50 ms"), (0.9999, "1 s"), (600, "10 min"), (9e3, "2.5 h")]
)
def test_durations_are_in_a_fitting_unit(seconds, text):
    assert duration(seconds) == text
