"""`n2i dashboard`: a Weights & Biases workspace for a folder of runs."""

import json
import shlex
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from n2i.errors import InputError
from n2i.evaluation.stored import read_json, read_rows, reading
from n2i.files import write_text
from n2i.passes.progress import Progress
from n2i.report.score_tables import main_table
from n2i.training.runs import tracking

FORMAT = 1  # of dashboard.json, which holds the view's address
TABLE = "results"  # its key
CURVES = ("train_loss", "val_loss", "val_psnr", "val_ssim", "learning_rate")  # those that come first


def build_dashboard(runs: Path, *, dry_run: bool = False, progress: Progress | None = None) -> str | None:
    """Save the view, in place of the one that an earlier call saved, and return its address."""
    progress, runs = progress or Progress(), Path(runs)
    folders = _logged_runs(runs)
    sessions = [tracking.sessions(folder) for folder in folders]
    ids, curves = [each[-1].run_id for each in sessions], _curves(folders)
    progress.say(
        f"{len(ids)} runs of the project '{tracking.project()}'. Curves: {', '.join(curves) or 'none'}."
    )
    if waiting := [str(one.folder) for each in sessions for one in each if not one.is_uploaded]:
        places = " ".join(dict.fromkeys(_pattern(runs, Path(folder)) for folder in waiting))
        progress.warn(f"Some runs were logged offline, and show only after `wandb sync {places}`.")
    if dry_run:
        return None
    if tracking.wandb_mode() != "online":
        way_out = (
            "Run `wandb online`, and unset WANDB_MODE" if tracking.is_logged_in() else "Run `wandb login`"
        )
        raise InputError(f"A dashboard needs W&B's server. {way_out}, or use `n2i report` for a local page.")
    import wandb

    try:
        entity = tracking.wandb_settings().entity or wandb.Api().default_entity
        url = _save(runs, str(entity), [*ids, *filter(None, [log_results(runs)])], curves)
    except tracking.server_errors() as error:
        raise InputError(f"W&B did not take the dashboard: {error}\nCheck `wandb login --verify`.") from error
    write_text(runs / "dashboard.json", json.dumps({"format": FORMAT, "url": url}) + "\n")
    return url


def log_results(runs: Path) -> str | None:
    """Put the rows of results.csv into the folder's one W&B run for them, whose id is returned."""
    if not (rows := main_table(runs)):
        return None
    earlier = tracking.sessions(runs / "report")
    run = tracking.start_run(
        runs / "report", earlier[-1].run_id if earlier else uuid.uuid4().hex[:12], {}, "report"
    )
    import wandb

    with run:
        columns: list[Any] = list(dict.fromkeys(key for row in rows for key in row))
        data = [[row.get(key) for key in columns] for row in rows]
        run.log({TABLE: wandb.Table(columns, data, allow_mixed_types=True)})
    return run.id


def _logged_runs(runs: Path) -> list[Path]:
    if not runs.is_dir():
        raise InputError(f"{runs}: there is no such folder. Name the folder that holds the runs.")
    records = [path for depth in range(3) for path in sorted(runs.glob("*/" * depth + "run.json"))]
    if folders := [path.parent for path in records if tracking.sessions(path.parent)]:
        return folders
    raise InputError(
        f"{runs}: no run in it has logged to W&B. Make one with `n2i fit` or `n2i sweep`, without "
        "`--trainer.logger false`; or use `n2i report` for a local page."
    )


def _pattern(runs: Path, session: Path) -> str:
    depth = len(session.relative_to(runs).parts) - 3
    return f"{shlex.quote(str(runs))}/{'*/' * depth}logs/wandb/offline-run-*"


def _curves(folders: Sequence[Path]) -> list[str]:
    """Every key that a run has logged in training."""
    keys: set[str] = set()
    for path in (folder / "logs/metrics.csv" for folder in folders):
        with reading(path, "Delete it to leave out those curves."):
            keys |= {key for row in read_rows(path) for key, cell in row.items() if key and cell}
    return [key for key in CURVES if key in keys] + sorted(keys - {*CURVES, "step", "seconds"})


def _save(runs: Path, entity: str, ids: Sequence[str], curves: Sequence[str]) -> str:
    import wandb_workspaces.workspaces as ws

    view, project = _earlier_view(runs), tracking.project()
    if not view or (view.entity, view.project) != (entity, project):
        name = "".join(
            letter if letter.isalnum() or letter in "-_." else " " for letter in runs.resolve().name
        )
        view = ws.Workspace(entity=entity, project=project, name=f"n2i {name}")
    view.sections = _sections(curves)
    view.settings = ws.WorkspaceSettings(x_axis=tracking.STEP_KEY, max_runs=len(ids))
    view.runset_settings = ws.RunsetSettings(filters=[ws.Metric("ID").isin(list(ids))])
    return view.save().url


def _earlier_view(runs: Path) -> Any:
    import wandb_workspaces.workspaces as ws
    from wandb_workspaces.workspaces.errors import UnsupportedViewError

    if not (path := runs / "dashboard.json").exists():
        return None
    with reading(path, "Delete it, and a new view is made."):
        url = str(read_json(path, FORMAT)["url"])
    with suppress(ValueError, UnsupportedViewError):  # it has been deleted
        return ws.Workspace.from_url(url)
    return None


def _sections(curves: Sequence[str]) -> list[Any]:
    """The seeds of a method are one line or bar: their mean, with its standard error."""
    import wandb_workspaces.reports.v2 as wr
    import wandb_workspaces.workspaces as ws

    by_method: dict[str, Any] = {
        "groupby": "method",
        "groupby_aggfunc": "mean",
        "groupby_rangefunc": "stderr",
    }
    lines = [
        wr.LinePlot(title=key, x=tracking.STEP_KEY, y=[key], aggregate=True, **by_method) for key in curves
    ]
    bars = [wr.BarPlot(title=key, metrics=[key], **by_method) for key in ("test_psnr", "test_ssim")]
    pictures = [
        wr.MediaBrowser(title=title, media_keys=[key], num_columns=1, gallery_axis="run")
        for key, title in (("validation/images", "Over training"), ("test/images", "On the test slices"))
    ]
    panels: dict[str, tuple[int, list[Any]]] = {
        "Results": (1, [wr.WeavePanelSummaryTable(table_name=TABLE)]),
        "Scores": (2, bars),
        "Curves": (3, lines),
        "Reconstructions and their errors": (1, pictures),
    }
    return [
        ws.Section(
            name=name, panels=shown, is_open=True, layout_settings=ws.SectionLayoutSettings(columns=columns)
        )
        for name, (columns, shown) in panels.items()
        if shown
    ]
