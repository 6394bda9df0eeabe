"""Planning, resuming and reporting, with a runner that writes known scores. test_guide.py really trains."""

import os
import shutil
from pathlib import Path

import pytest
import yaml
from scipy import stats

from n2i import InputError
from n2i.cli import sweep as command
from n2i.evaluation.stored import read_rows
from n2i.passes.progress import Progress
from n2i.studies.grid import Job
from n2i.studies.workers import Workers, run_jobs
from tests.report.made_up import Page, make_run
from tests.studies.runners import dies_or_scores

PSNR = {"0.1": [30.0, 31.0, 33.0], "0.2": [30.5, 32.0, 33.2], None: [25.0]}  # by rate, for each seed
RATES = ["--config=lpd_min", "--vary", "model.learning_rate=0.1,0.2"]


class Calls(list):
    def __call__(self, name, arguments):
        flags = dict(argument[2:].partition("=")[::2] for argument in arguments)
        self.append((name, flags))
        folder, seed = Path(flags["trainer.default_root_dir"]), int(flags.get("seed_everything", 0))
        psnr = PSNR[flags.get("model.learning_rate")][seed]
        if name == "test":
            make_run(folder / "new", [psnr - 1, psnr + 1], data=flags.get("data.noise", "same"))
            shutil.copytree(folder / "new", folder, dirs_exist_ok=True)


@pytest.fixture
def calls(n2i_here, monkeypatch):
    monkeypatch.setattr(command, "dispatch", calls := Calls())
    return calls


@pytest.fixture
def sweep(n2i_here, calls):
    return lambda *arguments: n2i_here("sweep", "--in_process", "--out=out", *arguments)


def rows(name="results"):
    return read_rows(Path(f"out/report/{name}.csv"))


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")  # which earlier tests may leave
def test_seeds_are_grouped_and_paired_with_the_baselines(sweep):
    sweep(*RATES, "--seeds=3")
    assert [(row["model.learning_rate"], int(row["seed"]), float(row["psnr"])) for row in rows()] == [
        (rate, seed, PSNR[rate][seed]) for rate in ("0.1", "0.2") for seed in range(3)
    ]
    _, row = rows("tables/study-sweep")
    paired = stats.ttest_rel(PSNR["0.2"], PSNR["0.1"])
    assert [float(row[key]) for key in ("psnr", "psnr_se", "psnr_difference_ci95", "p")] == pytest.approx(
        [31.9, stats.sem(PSNR["0.2"]), paired.confidence_interval().high - 1.7 / 3, paired.pvalue]
    )
    assert r"31.90 $\pm$ 0.78" in Path("out/report/tables/study-sweep.tex").read_text()
    assert "Chart: PSNR against model.learning_rate" in Page(Path("out/report/index.html")).alts
    assert "model.learning_rate" in Path("out/report/figures/study-sweep-model-learning_rate.svg").read_text()


def test_a_baseline_runs_once_for_each_data_and_is_compared_with_on_those(sweep, calls):
    varied = "--vary", "config=fbp,lpd_min", *RATES[1:], "--vary", "data.noise=1,2"
    sweep(*varied, "--seeds", "2", "--trainer.max_steps=5")
    assert [name for name, flags in calls if flags["config"] == "fbp"] == ["test"] * 2
    assert all(("trainer.max_steps" in flags) == (name == "fit") for name, flags in calls)
    assert [(row["variant"], row["psnr_difference"]) for row in rows("tables/study-sweep")][1:4] == [
        ("fbp, noise 2", ""),
        ("lpd_min, learning_rate 0.1, noise 1", "5.5"),
        ("lpd_min, learning_rate 0.1, noise 2", "5.5"),
    ]


def test_a_failure_spares_the_rest_and_only_what_is_missing_runs_again(sweep, calls, monkeypatch):
    arguments = "--config=lpd_min", "--vary", "model.learning_rate=9,0.1"
    with pytest.raises(InputError, match=r"learning_rate=9 failed: KeyError(.|\n)*index.html"):
        sweep(*arguments)
    assert [row["state"] for row in rows()] == ["failed", "done"]
    monkeypatch.setitem(PSNR, "9", [20.0])
    calls.clear()
    sweep(*arguments, "--threads=1")
    assert [(name, flags["model.learning_rate"]) for name, flags in calls] == [("fit", "9"), ("test", "9")]
    with pytest.raises(InputError, match="started with other flags"):
        sweep(*arguments, "--trainer.max_steps=5")


def test_a_worker_that_is_killed_takes_no_other_run_with_it(tmp_path):
    jobs = [Job("dies", "fbp"), Job("needs_it", "fbp", after="dies"), Job("lives", "fbp")]
    assert run_jobs(dies_or_scores, tmp_path, jobs, [], Workers(1, 1, 0), Progress()) == jobs[:2]
    assert "killed" in (tmp_path / "dies/failure.txt").read_text()


def test_no_number_of_jobs_puts_the_runs_in_this_process():
    assert Workers.available(0) == Workers.available(None) and Workers.available(-1).processes == 1


def test_the_tasks_of_an_array_share_the_runs_whenever_they_start(sweep, calls, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
    for task, done in ("1", 2), ("0", 4):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        sweep(*RATES, "--seeds=2")
        assert sum(row["state"] == "done" for row in rows()) == done == len(calls) / 2


def test_the_runs_of_a_wandb_agent_gather_in_one_report(sweep, monkeypatch):
    for run_id, rate in ("abc", "0.1"), ("xyz", "0.2"):
        Path("chosen.yaml").write_text(
            yaml.dump({"wandb_version": 1, "model.learning_rate": {"value": rate}})
        )
        for name, value in {"SWEEP_ID": "s", "RUN_ID": run_id, "SWEEP_PARAM_PATH": "chosen.yaml"}.items():
            monkeypatch.setenv(f"WANDB_{name}", value)
        sweep("--config", "lpd_min", "--data.views", "9", f"--model.learning_rate={rate}")
    assert [(row["run"], row["model.learning_rate"]) for row in rows()] == [
        ("runs/abc", "0.1"),
        ("runs/xyz", "0.2"),
    ]


def test_any_value_is_one_flag_and_has_a_folder_of_its_own_inside_the_sweep(sweep, calls):
    values = ["../../a", ".._.._a", "[-1,1]", "$x$ 胡桃", "a" * 300]
    sweep("--config=fbp", "--vary", f"data.source={','.join(values)}")
    assert [flags["data.source"] for _, flags in calls] == values
    assert len(os.listdir("out/runs")) == len(values)  # noqa: PTH208


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*RATES, "--model.learning_rate=1"], "varied too"),
        ([*RATES, "--seeds=0"], "0 runs"),
        ([*RATES, "--trainer.devices=2"], "--jobs"),
        ([*RATES, "--overwrite"], "never deletes"),
        ([*RATES, "0.3"], "no spaces"),
        ([*RATES, "--trainer.callbacks+=Timer", "--trainer.callbacks+=ModelSummary"], "one list"),
        (["--vary", "config=fbp,tv", *RATES[1:]], "changes none"),
        (["--vary", "config=lpd_mni"], "lpd_min"),
        (RATES[1:2] + ["data.noise=1"], "Name an experiment"),  # noqa: RUF005
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(sweep, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(*arguments)
    assert not Path("out").exists()
