import json
from pathlib import Path

import pytest

from n2i import InputError
from n2i.cli.main import dispatch
from n2i.studies.plan import BUDGETS, main_jobs, studies
from n2i.studies.workers import _commands
from tests.cli.tiny import DATA, QUIET, finish, metrics

SMOKE = BUDGETS["smoke"]


def test_the_main_table_has_the_papers_rows_and_the_papers_steps():
    jobs = {job.folder: job for job in main_jobs(BUDGETS["paper"])}
    learned = {"unet_min", "unet_max", "lpd_min", "lpd_max", "unet_supervised", "lpd_supervised"}
    assert {"fbp", "fbp_tuned", "tv_u", "tv_i", *learned} <= set(jobs)
    assert {jobs[name].steps for name in learned} == {50_000}


@pytest.mark.parametrize("study", studies(SMOKE), ids=lambda study: study.name)
def test_each_row_of_a_study_differs_from_the_others(study):
    assert len({(job.config, job.flags, job.seconds) for job in study.rows.values()}) == len(study.rows)
    assert len({job.folder for job in study.rows.values()}) == len(study.rows)


def test_the_per_split_networks_train(n2i_here):
    study = next(study for study in studies(SMOKE) if study.name == "per_split")
    for job in study.rows.values():
        folder = f"--trainer.default_root_dir={job.folder}"
        _commands(
            dispatch,
            Path(),
            job._replace(steps=1),
            [f"--config={job.config}", folder, *DATA, *QUIET, *job.flags],
        )
    assert [metrics(job.folder)["parameters"] for job in study.rows.values()] == [28_730, 58_180, 56_740]


def test_it_announces_runs_skips_what_is_done_and_keeps_budgets_apart(n2i_here, n2i_process, capsys):
    command = [
        "reproduce",
        "--budget=smoke",
        "--walnuts=phantoms",
        "--jobs=1",
        "--only",
        "fbp",
        "studies/unet_min",
    ]
    out, _ = finish(n2i_process(*command))
    assert out.index("2 runs to do") < out.index(" dB")
    stamp = Path("runs/smoke/fbp/metrics.json").stat().st_mtime_ns
    n2i_here(*command)
    assert "0 runs to do and 2 done" in capsys.readouterr().out
    assert Path("runs/smoke/fbp/metrics.json").stat().st_mtime_ns == stamp
    assert json.loads(Path("runs/smoke/studies.json").read_text())["studies"][0]["name"] == "relu"
    n2i_here("report", "runs/smoke")
    assert "fbp" in Path("runs/smoke/report/results.csv").read_text()
    with pytest.raises(InputError, match="budget 'smoke'"):
        n2i_here("reproduce", "--budget=cpu", "--runs=runs/smoke", "--walnuts=phantoms")
