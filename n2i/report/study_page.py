"""`n2i report`: one page, and its tables, for a folder of runs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from n2i.errors import InputError
from n2i.evaluation import features, generalisation
from n2i.evaluation.results import StoredRun, describe_data, is_run, main_runs
from n2i.evaluation.stored import printable
from n2i.evaluation.sweeps import Study, read_studies, state
from n2i.files import write_csv, write_text
from n2i.report import charts, feature_charts
from n2i.report.gallery import Gallery, gallery
from n2i.report.generalisation_section import generalisation_section
from n2i.report.page import write_page
from n2i.report.publishing import publish
from n2i.report.score_tables import main_table, results, study_table

__all__ = ["main_table", "write_report"]

PAGE = "report/index.html"
MOST_SHOWN = 12  # variants of a sweep, in its gallery
GREY = (0.0, 1.0)  # the data range of the scores


def write_report(runs: Path) -> Path:
    """Write RUNS/report/index.html, which is returned, with results.csv, tables/ and figures/ beside it."""
    with TemporaryDirectory(prefix="n2i-") as draft:
        _draft(Path(runs), Path(draft))
        publish(Path(draft), Path(runs))
    return Path(runs, PAGE)


def _draft(runs: Path, draft: Path) -> None:
    found, studies = main_runs(runs), read_studies(runs)
    images, points = generalisation.read(runs), features.read(runs)
    measured = generalisation_section(images) if images else None
    if not (found or studies or measured or points):
        raise InputError(_nothing_to_report(runs))
    tested = [run for run in found if run.metrics]
    main = results(tested) if tested else None
    feature_table = feature_charts.table(points) if points else None
    sections = _study_sections(studies, draft / "report")
    write_page(
        draft / PAGE,
        "study.html",
        title=printable(runs.resolve().name),
        data=describe_data(tested[0]) if tested else None,
        results=main,
        is_measured=any(run.metrics["reference"] for run in tested),
        is_sweep=not found and any(study.is_users for study in studies),
        untested=[run.name for run in found if not (run.metrics or run.outdated)],
        outdated=[run.outdated for run in found if run.outdated],
        galleries=_galleries([run for run in tested if run.is_comparable] or _compared(studies)),
        alpha=_alpha_charts(tested),
        training=charts.losses([(run.label, curve) for run in found if (curve := run.curve())]),
        studies=sections,
        generalisation=measured,
        feature_charts=feature_charts.page_charts(points),
        feature_table=feature_table,
    )
    for table in filter(None, [main, measured.table if measured else None, feature_table]):
        table.write(draft / "report/tables")
    records = main_table(runs)
    for path in (draft / "report/results.csv", draft / "results.csv"):
        if records:
            write_csv(path, records)
        else:
            write_text(path, "method,psnr,ssim\n")


def _nothing_to_report(runs: Path) -> str:
    deeper = sorted({str(folder.parent) for folder in runs.glob("*/*") if is_run(folder)})
    way_out = (
        f"Name a folder that does: {', '.join(deeper)}."
        if deeper
        else "Make one with `n2i fit` or `n2i test`."
    )
    return f"{runs}: it holds no run (a folder with metrics.json or config.yaml). {way_out}"


def _compared(studies: Sequence[Study]) -> list[StoredRun]:
    """One seed of each variant of a user's sweep that was scored on the data of the first."""
    variants = [variant for study in studies if study.is_users for variant in study.variants]
    runs = [replace(variant.tested[0], name=variant.label) for variant in variants if variant.tested]
    return [run for run in runs if run.data == runs[0].data][:MOST_SHOWN]


def _galleries(runs: Sequence[StoredRun]) -> list[Gallery]:
    examples = [(run, run.examples()) for run in runs]
    galleries = []
    for name in dict.fromkeys(name for _, shown in examples for name in shown):
        having = [(run, shown[name]) for run, shown in examples if name in shown]
        first = having[0][1]
        images = [(_reference_label(having[0][0]), "", first.reference)]
        if all(run.name != "fbp" for run, _ in having):
            images.append(("Input (FBP)", "", first.input))
        for run, example in having:
            if example.output.shape != first.reference.shape:
                raise InputError(
                    f"{run.folder}: its examples differ in size from {having[0][0].name}'s. Test both again."
                )
            scores = run.slices.get(name)
            caption = f"{scores['psnr']:.2f} dB · {scores['ssim']:.3f}" if scores else ""
            mark = " †" * bool(run.metrics["uses_ground_truth"])
            images.append((run.label + mark, caption, example.output))
        galleries.append(gallery(name, images, GREY))
    return galleries


def _reference_label(run: StoredRun) -> str:
    reference = run.metrics["reference"]
    return (
        "FBP of all views" if reference == "held-out views" else "Reference" if reference else "Ground truth"
    )


def _alpha_charts(runs: Sequence[StoredRun]) -> dict[str, Any] | None:
    """The paper's two plots are of the scored slices, so a sweep of those comes first."""
    for run in sorted(runs, key=lambda run: not run.metrics["uses_ground_truth"]):
        if sweep := run.sweep():
            drawn = {
                "Each slice; a dot marks its best α, as TV-I picks it": charts.alpha_for_each_slice(sweep),
                "The mean; the line marks the best single α, as TV-U picks it": charts.alpha_for_all_slices(
                    sweep
                ),
            }
            part = run.metrics["part"] if run.metrics["uses_ground_truth"] else "validation"
            return {"charts": drawn, "run": run.label, "part": part, "sweep": sweep}
    return None


def _study_sections(studies: Sequence[Study], report: Path) -> list[dict[str, Any]]:
    """Their tables and figures are written too."""
    sections: dict[str, dict[str, Any]] = {}
    for study in studies:
        name = f"study-{_slug(study.name)}"
        while name in sections:
            name += "_"
        table, drawn = study_table(study, name), {}
        table.write(report / "tables")
        for key in study.plots:
            if figure := charts.score_against(study, key):
                write_text(report / f"figures/{name}-{_slug(key)}.svg", figure.decode())
                drawn[f"PSNR against {key}"] = charts.embedded(figure)
        if study.curves:
            curves = [(one.label, curve) for one in study.variants if (curve := one.runs[0][1].curve())]
            drawn |= charts.losses(curves)
        sections[name] = {
            "title": study.title,
            "note": study.note,
            "table": table,
            "charts": drawn,
            "failed": [run.name for one in study.variants for _, run in one.runs if state(run) == "failed"],
        }
    return list(sections.values())


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9_]+", "-", text.lower())[:60].strip("-")
