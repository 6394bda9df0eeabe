from dataclasses import replace
from pathlib import Path

import pytest

from n2i import InputError
from n2i.cli.main import dispatch
from n2i.evaluation.stored import read_rows
from n2i.passes.progress import Progress
from n2i.studies.budgets import BUDGETS
from n2i.studies.plan import main_jobs, studies
from n2i.studies.workers import Workers, run_jobs
from tests.cli.tiny import DATA, QUIET, metrics

SMOKE = BUDGETS["smoke"]


def test_the_main_table_has_the_papers_rows_and_the_papers_steps():
    jobs = {job.folder: job for job in main_jobs(BUDGETS["paper"])}
    learned = {"unet_min", "unet_max", "lpd_min", "lpd_max", "unet_supervised", "lpd_supervised"}
    assert {"fbp", "fbp_tuned", "tv_u", "tv_i", *learned} <= set(jobs)
    assert {jobs[name].steps for name in learned} == {50_000}


@pytest.mark.parametrize("budget", ["smoke", "table"])
def test_a_folder_holds_one_run_and_the_variants_of_a_study_differ(budget):
    planned = studies(BUDGETS[budget])
    jobs = {*main_jobs(BUDGETS[budget]), *(row.job for study in planned for row in study.rows)}
    assert len({job.folder for job in jobs}) == len(jobs)
    for study in planned:
        assert len({row.job._replace(folder="") for row in study.rows}) == len(study.rows)


def test_the_per_split_networks_train(n2i_here):
    jobs = [row.job for study in studies(SMOKE) if study.name == "per_split" for row in study.rows][1:]
    flags = [*DATA, *QUIET, "--data.phantoms=2", "--model.network.iterations=1"]
    run_jobs(dispatch, Path(), [job._replace(steps=1) for job in jobs], flags, Workers(0, 1, 0), Progress())
    assert [5 * metrics(job.folder)["parameters"] for job in jobs] == [58_180, 56_740]


def test_it_announces_runs_skips_what_is_done_and_keeps_budgets_apart(n2i_here, monkeypatch, capsys):
    monkeypatch.setitem(BUDGETS, "smoke", replace(SMOKE, flags=(*DATA, *QUIET, "--data.phantoms=2")))
    command = [
        "reproduce",
        "--budget=smoke",
        "--walnuts=phantoms",
        "--in_process",
        "--only",
        "*/*heldout*_arc_90",
    ]
    n2i_here(*command)
    out, scores = (
        capsys.readouterr().out,
        Path("runs/smoke/studies/unet_min_heldoutviews_arc_90/metrics.json"),
    )
    assert out.index("1 runs to do") < out.index(" dB")
    stamp = scores.stat().st_mtime_ns
    n2i_here(*command)
    assert "0 runs to do and 1 done" in capsys.readouterr().out
    assert scores.stat().st_mtime_ns == stamp
    n2i_here("report", "runs/smoke")
    rows = read_rows(Path("runs/smoke/report/tables/study-arc.csv"))
    assert [(row["objective"], row["arc"]) for row in rows if row["psnr"]] == [("HeldOutViews", "90")]
    with pytest.raises(InputError, match="budget 'smoke'"):
        n2i_here("reproduce", "--budget=cpu", "--runs=runs/smoke", "--walnuts=phantoms")
