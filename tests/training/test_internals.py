"""If one of these fails, Lightning has changed a private part that n2i/training/internals.py uses."""

import ast
import re
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import lightning
import pytest
from lightning.pytorch.demos import BoringModel

import n2i
from n2i.training import internals
from tests.training.plain import BARE

PACKAGE = Path(n2i.__file__).parent


def test_lightning_still_looks_for_slurms_checkpoints_where_we_stop_it(tmp_path):
    (tmp_path / "hpc_ckpt_1.ckpt").touch()
    trainer = lightning.Trainer(default_root_dir=tmp_path, **BARE)
    assert trainer._checkpoint_connector._hpc_resume_path
    internals.ignore_slurm_checkpoints(trainer)
    assert trainer._checkpoint_connector._hpc_resume_path is None


@pytest.mark.parametrize("seconds", [1e-6, 3600])
def test_we_can_still_overrule_lightnings_clock_for_validation(seconds):
    validated = []

    class Decides(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            internals.set_validation_due(trainer, trainer.global_step == 2)

        def on_validation_end(self, trainer, _):
            validated.append(trainer.global_step)

    settings = {"val_check_interval": timedelta(seconds=seconds), "num_sanity_val_steps": 0}
    trainer = lightning.Trainer(max_steps=4, callbacks=Decides(), **settings, **BARE)
    trainer.fit(BoringModel())
    assert (validated, internals.validation_seconds(trainer)) == ([2], seconds)


@pytest.mark.parametrize("kind", [lightning.Trainer, lightning.Fabric])
def test_lightnings_launchers_still_list_their_processes(kind):
    strategy = kind(accelerator="cpu", devices=2, strategy="ddp").strategy
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as child:
        strategy.launcher.procs.append(child)
        assert internals.adopt_children(strategy) == [child] and not strategy.launcher.procs


def test_no_other_file_reaches_into_lightning():
    owners = {"trainer", "strategy", "logger", "fabric", "fit_loop"}

    def is_private(node):
        if isinstance(node, ast.ImportFrom):
            return node.module.startswith("lightning") and any(each.name[0] == "_" for each in node.names)
        is_hidden = isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_"
        return is_hidden and owners & set(ast.unparse(node.value).split("."))

    texts = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    users = [
        path
        for path, text in texts.items()
        if re.search("|".join(["lightning", *owners]), text)
        and any(map(is_private, ast.walk(ast.parse(text))))
    ]
    assert users == [Path(internals.__file__)]
