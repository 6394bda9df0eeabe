"""The tables of scores, with their uncertainty."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from n2i.evaluation import paper
from n2i.evaluation.results import StoredRun, describe_data, main_runs
from n2i.evaluation.scores import best_run, describe_setting, summary
from n2i.evaluation.sweeps import Study, over_seeds, read_studies, run_records, state
from n2i.report.tables import BLANK, Cell, Table

DECIMALS = {"psnr": 2, "ssim": 3}
SCORE_TITLES = ("PSNR (dB)", "SSIM", "ΔPSNR (dB)")
COST_TITLES = ("Steps", "Parameters", "Training", "Per slice")
INTERVALS = (
    "± is the 95% interval of the mean over slices (Student's t). It counts slices as independent, which "
    "those of one object are not quite, and leaves out the spread between training seeds."
)
SEEDS = "± is the standard error over seeds, which share their scans. It leaves out the choice of slices."
PAPER = (
    "The paper scored 50 walnut slices that it does not name, after 50,000 steps: its figures are a guide."
)


def main_table(runs: Path) -> list[dict[str, Any]]:
    """The rows of results.csv: each tested run, and each run of a sweep, with None for the unknown."""
    swept = [row for study in read_studies(Path(runs)) if study.is_users for row in run_records(study)]
    return [*results([run for run in main_runs(Path(runs)) if run.metrics]).records, *swept]


def results(runs: Sequence[StoredRun]) -> Table:
    """Tested runs. Those that use ground truth, or were scored on other slices, are shown but cannot win."""
    eligible = [run for run in runs if not run.metrics["uses_ground_truth"]]
    ranked = [run for run in eligible if run.is_ranked]
    best = {key: best_run(ranked, key) if len(runs) > 1 else None for key in DECIMALS}
    rows, records = [], []
    for run in runs:
        is_papers = run.is_as_named and run.is_comparable and not run.metrics["reference"]
        psnr, ssim = paper.SCORES.get(run.name if is_papers else "", (None, None))
        record = {"method": run.method, **summary(run, best["psnr"]), "paper_psnr": psnr, "paper_ssim": ssim}
        published = Cell(f"{psnr:.2f} / {ssim:.2f}" if psnr else BLANK)
        scores = _scores(record, bold=[key for key in best if best[key] is run])
        rows.append(
            [_label(run.label + " ‡" * (not run.is_ranked), run), *scores, published, *_costs(record)]
        )
        records.append(record | {"label": run.label})
    notes = [INTERVALS, *_ground_truth_note([(run.label, run) for run in runs])]
    if not all(run.is_ranked for run in runs):
        notes.append("‡ Scored on other data than the rest, and so not ranked.")
    notes += [
        f"{run.label}: {', '.join(run.metrics['left_out'])} trained or chose its weights, so are left out."
        for run in runs
        if run.metrics["left_out"]
    ]
    if best["psnr"]:
        leader, among = best["psnr"].label, " without †" * (len(eligible) < len(runs))
        notes.append(f"Bold is the best{among}. ΔPSNR is against {leader}, paired slice by slice.")
    if any(run.metrics["started_from"] for run in runs):
        notes.append("Steps and training time include those of the weights that a run started from.")
    if any(run.metrics["setting"] for run in eligible):
        notes.append("A setting in brackets was picked on the validation slices, unless marked †.")
    for note in dict.fromkeys(run.metrics["note"] for run in runs if run.metrics["note"]):
        notes.append(f"{' · '.join(run.label for run in runs if run.metrics['note'] == note)}: {note}")
    if any(record["paper_psnr"] for record in records):
        notes.append(PAPER)
    if threads := sorted({run.metrics["threads"] for run in runs} - {None}):
        notes.append(f"CPU threads while timing: {' or '.join(map(str, threads))}.")
    header = ["Method", *SCORE_TITLES, "Paper's PSNR / SSIM", *COST_TITLES]
    return Table("results", header, rows, records, notes).without_blank_columns()


def study_table(study: Study, name: str) -> Table:
    """Rows may differ in data, so none is marked best. Each is compared with the first that has its data."""
    tested = [(variant.label, variant.tested[0]) for variant in study.variants if variant.tested]
    mixed = len({run.data for _, run in tested}) > 1
    views = {run.metrics["views"] for _, run in tested}
    header = ["Variant", *SCORE_TITLES, "p", "Seeds", "Views", *COST_TITLES]
    rows, records, bases = [], [], []
    for variant in study.variants:
        base, run = study.baseline(variant), [*variant.tested, variant.runs[0][1]][0]
        record = summary(run, base.tested[0]) if base else {"psnr": None, "ssim": None}
        if base and study.has_seeds:  # the intervals over one run's slices would mislead beside these
            record = {key: None if key.endswith("ci95") else record[key] for key in record}
            record |= over_seeds(variant, base)
        records.append({"variant": variant.label, "run": run.name, **record, **variant.values})
        if not base:
            rows.append([Cell(variant.label), Cell(state(run)), *[Cell(BLANK)] * (len(header) - 2)])
            continue
        bases += [base.label] * (record["psnr_difference"] is not None)
        chance = record.get("p")
        p = BLANK if chance is None else f"{chance:.3f}" if chance >= 0.001 else "< 0.001"
        more = (
            p,
            str(record.get("seeds", BLANK)),
            str(record["views"]) if len(views) > 1 and record["views"] else BLANK,
        )
        scores = _scores(record, spread="se" if study.has_seeds else "ci95")
        rows.append([_label(variant.label, run), *scores, *map(Cell, more), *_costs(record)])
    notes = _ground_truth_note(tested)
    if mixed:
        notes.append("These rows were scored on different data, so they are not ranked.")
    elif tested:
        notes.append(f"Scored on {describe_data(tested[0][1])}.")
    if bases:
        against = "the first row with the same data" if len(set(bases)) > 1 else f"“{bases[0]}”"
        pairs = "seed by seed; p is that of a paired t-test" if study.has_seeds else "slice by slice"
        notes.append(f"ΔPSNR is against {against}, paired {pairs}.")
    if tested:
        notes.append(SEEDS if study.has_seeds else "± is the 95% interval of the mean over slices.")
    notes += dict.fromkeys(run.metrics["note"] for _, run in tested if run.metrics["note"])
    return Table(name, header, rows, records, notes).without_blank_columns()


def duration(seconds: float) -> str:
    for unit, size, limit in (("ms", 1e-3, 0.9995), ("s", 1, 120), ("min", 60, 7200)):
        if seconds < limit:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 3600:.1f} h"


def _label(label: str, run: StoredRun) -> Cell:
    setting = describe_setting(run)
    return Cell(label + " †" * bool(run.metrics["uses_ground_truth"]), f"({setting})" if setting else "")


def _scores(record: dict[str, Any], bold: Sequence[str] = (), spread: str = "ci95") -> list[Cell]:
    def cell(key: str, decimals: int, sign: str = "") -> Cell:
        value, half = record[key], record[f"{key}_{spread}"]
        if value is None:
            return Cell(BLANK)
        text = f"{value:{sign}.{decimals}f}".replace("-", "−") if math.isfinite(value) else "not finite"
        return Cell(text, "" if half is None else f"± {half:.{decimals}f}", key in bold)

    return [*(cell(*pair) for pair in DECIMALS.items()), cell("psnr_difference", DECIMALS["psnr"], "+")]


def _costs(record: dict[str, Any]) -> list[Cell]:
    counts = record["steps"], record["parameters"]
    times = record["training_seconds"], record["seconds_per_slice"]
    return [
        *(Cell(f"{count:,}" if count else BLANK) for count in counts),
        *(Cell(duration(time) if time else BLANK) for time in times),
    ]


def _ground_truth_note(runs: Sequence[tuple[str, StoredRun]]) -> list[str]:
    users: dict[str, list[str]] = {}
    for label, run in runs:
        if purpose := run.metrics["uses_ground_truth"]:
            users.setdefault(purpose, []).append(label)
    uses = "; ".join(f"{purpose} ({' · '.join(labels)})" for purpose, labels in users.items())
    return [f"† Uses the ground truth: {uses}."] if users else []
