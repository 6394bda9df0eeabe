"""W&B's own client, against a stand-in server on the loopback address."""

import json
import threading
from pathlib import Path

import pytest
import wandb
from lightning.pytorch import Callback

from n2i import InputError
from n2i.evaluation.stored import read_rows
from n2i.training.runs.tracking import STEP_KEY, sessions, start_run
from tests.cli.tiny import DATA, metrics
from tests.studies.wandb_server import WandbServer

RUN = Path("runs/mine_seed1")
FLAGS = ["--config=unet_min", *DATA, "--data.phantoms=2", f"--trainer.default_root_dir={RUN}"]


class Counting(Callback):
    def on_train_batch_start(self, trainer, module, *_):
        module.log("count", trainer.global_step + 1.0, batch_size=1)


@pytest.fixture
def server(monkeypatch, tmp_path):
    with WandbServer() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name, value in {"BASE_URL": server.url, "ERROR_REPORTING": "false", "SILENT": "true"}.items():
            monkeypatch.setenv(f"WANDB_{name}", value)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("WANDB_DATA_DIR")
        monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
        for name in ("STATS", "META", "MACHINE_INFO"):  # or W&B would look at the machine, and its cloud
            monkeypatch.setenv(f"WANDB_X_DISABLE_{name}", "true")
        monkeypatch.setenv("WANDB_X_STATS_COREWEAVE_METADATA_BASE_URL", server.url)
        wandb.teardown()  # it reads its settings once
        yield server
        wandb.teardown()
        server.shutdown()


def test_a_run_has_one_record_and_a_folder_one_view(n2i_here, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    fit = ["fit", *FLAGS, "--ckpt_path=last", "--trainer.log_every_n_steps=2"]
    for steps in (2, 4):
        n2i_here(*fit, f"--trainer.max_steps={steps}", f"--trainer.callbacks={__name__}.Counting")
    n2i_here("test", *FLAGS)

    ((run_id, run),) = server.runs.items()
    assert (run["groupName"], run["jobType"], set(run["tags"])) == (
        "runs",
        "train",
        {"UNet", "Noise2Inverse"},
    )
    config = {key: entry["value"] for key, entry in json.loads(run["config"]).items()}
    assert (config["method"], config["trainer"]["max_steps"]) == ("mine", 4)
    history, rows = server.history[run_id], read_rows(RUN / "logs/metrics.csv")
    for key in ("train_loss", "val_loss", "val_psnr", "learning_rate", "count"):
        sent = {(point[STEP_KEY], point[key]) for point in history if key in point}
        assert sent == {(int(row["step"]), float(row[key])) for row in rows if row[key]}
        assert {2, 4} <= set(dict(sent))
    assert all(step == count for step, count in sent)
    assert json.loads(server.summaries[run_id])["test_psnr"] == pytest.approx(metrics(RUN)["psnr"])
    models = [each for each in server.artifacts if each["artifactTypeName"] == "model"]
    assert [each["artifactCollectionName"] for each in models] == [f"model-{run_id}"] * 2

    for _ in range(2):
        n2i_here("dashboard", "runs")
    ((view,), (_, table_id)) = server.views.values(), server.runs
    assert f"/team/n2i?nw={view['name'][3:-2]}" in capsys.readouterr().out
    section = json.loads(view["spec"])["section"]
    assert all(each in json.dumps(section["runSets"]) for each in (run_id, table_id))
    panels = [panel["config"] for each in section["panelBankConfig"]["sections"] for panel in each["panels"]]
    shown = {key for panel in panels for key in panel.get("metrics", []) + panel.get("mediaKeys", [])}
    assert {"count", "validation/images", "test_psnr"} <= shown <= {key for point in history for key in point}
    assert {panel["xAxis"] for panel in panels if "xAxis" in panel} == {STEP_KEY}
    assert "results" in server.history[table_id][-1]

    server.views.clear()  # the user deletes it
    n2i_here("dashboard", "runs")
    assert len(server.views) == 1


def test_without_a_login_nothing_is_sent_and_the_way_out_is_named(n2i_here, server, capsys):
    Path("runs").mkdir()
    with pytest.raises(InputError, match="no run in it has logged"):
        n2i_here("dashboard", "runs")
    n2i_here("fit", *FLAGS, "--trainer.max_steps=1")
    with pytest.raises(InputError, match="wandb login"):
        n2i_here("dashboard", "runs")
    assert "wandb sync runs/*/logs/wandb/offline-run-*" in capsys.readouterr().out
    assert not server.runs
    assert list(RUN.glob("logs/wandb/offline-run-*/artifacts/staging/*"))


def test_a_server_that_refuses_the_key_leaves_the_run_offline(server, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    server.status = 401
    start_run(tmp_path / "run", "abc", {}, "train").finish()
    assert not sessions(tmp_path / "run")[-1].is_uploaded
    assert "logging offline" in caplog.text
