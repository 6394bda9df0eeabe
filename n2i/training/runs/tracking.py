"""A run's record in Weights & Biases, which is offline unless the user has logged in."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from n2i.process_state import environment_defaults

STEP_KEY = "trainer/global_step"  # as Lightning names the step in W&B
SEED_SUFFIX = re.compile(r"_seed\d+$")  # of a run's name, which without it is the method's
log = logging.getLogger(__name__)


class Session(NamedTuple):
    """What one command left of a W&B run."""

    run_id: str
    folder: Path
    is_uploaded: bool


def start_run(
    folder: Path, run_id: str, config: Mapping[str, Any], job_type: str, tags: Sequence[str] = ()
) -> Any:
    """Start the record of that id, or go on with it. W&B's variables and settings files apply as usual."""
    own, name = wandb_settings(), folder.resolve().name
    import wandb

    (folder / "logs").mkdir(parents=True, exist_ok=True)

    def start(mode: Any) -> Any:
        return wandb.init(
            name=name,
            dir=folder / "logs",
            id=run_id,
            project=project(),
            config={"method": SEED_SUFFIX.sub("", name), **config},
            group=os.environ.get("WANDB_RUN_GROUP") or own.run_group or folder.resolve().parent.name[:128],
            job_type=own.run_job_type or job_type,
            tags=[*tags, *(own.run_tags or ())],
            mode=mode,
            resume="allow",
            settings=wandb.Settings(console="off", x_disable_stats=own.x_disable_stats or mode != "online"),
        )

    try:
        run = start(wandb_mode())
    except wandb.errors.CommError as error:  # a cluster's nodes often have no way out
        log.warning("W&B is logging offline, for `wandb sync` to upload later: %s", error)
        wandb.teardown()  # or the id would stay in use
        run = start("offline")
    run.define_metric(STEP_KEY)
    run.define_metric("*", step_metric=STEP_KEY, step_sync=True)
    return run


def log_checkpoint(run: Any, path: Path) -> None:
    """As the artifact that Lightning's own logger would make. It waits for its upload in the run's folder."""
    import wandb

    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    failures: tuple[type[Exception], ...] = (OSError, *server_errors())
    try:  # by default, copies would pile up in the user's home
        with environment_defaults({"WANDB_DATA_DIR": str(Path(run.dir).absolute().parent)}):
            artifact.add_file(str(path), "model.ckpt", skip_cache=True)
            run.log_artifact(artifact, aliases=["best"])
    except failures as error:  # the training is safe, and its test should follow
        log.warning("W&B did not take %s: %s", path, error)


def server_errors() -> tuple[type[Exception], ...]:
    import wandb
    from wandb.sdk.lib.service.service_connection import WandbApiFailedError

    return wandb.Error, WandbApiFailedError


def sessions(folder: Path) -> list[Session]:
    """Those in a run's folder, oldest first."""
    files = folder.glob("logs/wandb/*run-*-*/run-*.wandb")
    return [
        Session(
            file.stem.removeprefix("run-"),
            file.parent,
            not file.parent.name.startswith("offline") or file.with_suffix(".wandb.synced").exists(),
        )
        for file in sorted(files, key=_start)
    ]


def _start(file: Path) -> tuple[str, bool]:
    """Folders are named by the second, within which an offline session can follow one that was refused."""
    return file.parent.name.removeprefix("offline-"), file.parent.name.startswith("offline-")


def project() -> str:
    return os.environ.get("WANDB_PROJECT") or wandb_settings().project or "n2i"


def wandb_mode() -> Any:
    """What the user has set, as by `wandb offline`. Otherwise online, if they have logged in."""
    mode = wandb_settings().mode
    return os.environ.get("WANDB_MODE") or ("offline" if mode == "online" and not is_logged_in() else mode)


def is_logged_in() -> bool:
    """By W&B's own search for a key. `wandb.login` would also rewrite its settings, and call the server."""
    host = wandb_settings().base_url
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib.wbauth import authenticate_session

    try:
        return bool(authenticate_session(host=host, source="n2i", prompt=False, update_session=False))
    except AuthenticationError as error:
        log.warning("W&B cannot use your key: %s", error)
        return False


def wandb_settings() -> Any:
    """As W&B reads them from its files and variables. `wandb.setup` would also start its service."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings
