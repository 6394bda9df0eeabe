"""What a batch says of its members as a whole: its settings, its page, and a time series in one file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from n2i.report.batch_page import Card, thumbnail, write_batch_page
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.formats import open_series, open_store

AXIS_TOLERANCE = 2.0  # columns
VALUE_TOLERANCE = 1.5  # a factor
FEWEST_ALIKE = 3  # scans, among which one can stand out


def close_batch(out: Destination, report: bool) -> None:
    """From its members' folders, as far as they are done."""
    record, members = out.read(), out.members()
    settings = {name: member.read() for name, member in members.items()}
    done = {name: stored for name, stored in settings.items() if stored.get("finished")}
    is_series, is_complete = "times" in record, len(done) == len(members)
    findings = {"failed": record.get("failed", {}), "finished": is_complete}
    findings |= _of_series(out, done) if is_series else _of_scans(done, len(members))
    if is_series and is_complete:
        series = open_series(out.folder, next(iter(done.values())), len(members))
        series.join([open_store(members[name].folder, stored) for name, stored in done.items()])
        findings["series"] = series.name
    if report:
        entries = [
            _entry(name, member, settings[name], findings["failed"].get(name))
            for name, member in members.items()
        ]
        entries = entries if is_series else _marked(entries)
        title = record["scan"] if is_series else str(out.folder.resolve())
        write_batch_page(out.report, title, entries, findings["warnings"] if is_series else None)
    out.update(findings)


def _of_scans(done: Mapping[str, Any], count: int) -> dict[str, Any]:
    warnings = [f"{name}: {text}" for name, stored in done.items() for text in stored.get("warnings", ())]
    lines = [f"{name}: {_headline(stored)}" for name, stored in done.items()]
    windows = [stored.get("window") for stored in done.values()] or [None]
    return {
        "verdict": "\n".join([f"{len(done)} of {count} scans are done.", *lines]),
        "warnings": warnings,
        "window": windows[0] if all(window == windows[0] for window in windows) else None,
    }


def _of_series(out: Destination, done: Mapping[str, Any]) -> dict[str, Any]:
    """The time that the method was fitted to speaks for all."""
    findings: dict[str, Any] = {
        "warnings": sorted({text for one in done.values() for text in one["warnings"]})
    }
    if name := next((name for name in (*out.read().get("leads", ()), *done) if name in done), None):
        lead, weights = done[name], Destination(out.folder / name).weights
        findings["verdict"] = ("" if lead["method"] == "fbp" else f"At time {lead['time']}: ") + lead[
            "verdict"
        ]
        findings |= {"alpha": lead["alpha"]} if "alpha" in lead else {}
        if weights.exists():
            out.keep_weights(weights)
    if clipped := [one["clipped"] for one in done.values() if one.get("clipped")]:
        findings["clipped"] = {end: float(np.mean([one[end] for one in clipped])) for end in clipped[0]}
    return findings


def _entry(name: str, member: Destination, stored: dict[str, Any], failure: str | None) -> Card:
    entry = Card(name, failure=failure, has_report=member.report.exists())
    if not stored.get("finished"):
        return entry
    leaf = (leaves := member.leaves())[len(leaves) // 2]
    try:
        store = open_store(leaf.folder, own := leaf.read())
        number = store.grid.slices[len(store.grid.slices) // 2]
        image = thumbnail(store.read([number])[0])
    except (OSError, LookupError, ValueError):
        return entry._replace(failure="Its slices are no longer there, or cannot be read.")
    return entry._replace(
        image=image,
        number=number,
        unit=store.grid.unit,
        scale=(store.grid.unit, f"{store.grid.pixel_size:.1g}", *own.get("image_shape", ())),
        headline=_headline(stored),
        exposure_factor=own.get("exposure_factor"),
        center=own["center"] or 0.0,
        warnings=stored.get("warnings", ()),
    )


def _headline(stored: Mapping[str, Any]) -> str:
    return str(stored.get("verdict", "")).partition(". ")[0].removesuffix(".") + "."


def _marked(entries: list[Card]) -> list[Card]:
    """With how each differs from most of the scans of its size."""
    shown = [entry for entry in entries if entry.image is not None]
    levels = {entry.name: max(float(np.percentile(np.asarray(entry.image), 99)), 1e-30) for entry in shown}

    def oddities(entry: Card, alike: list[Card]) -> list[str]:
        def is_odd(differs: Any) -> bool:
            return bool(differs(entry)) and 2 * sum(map(bool, map(differs, alike))) < len(alike)

        axis, level = np.median([one.center for one in alike]), np.median([levels[one.name] for one in alike])
        tests = {
            f"Its axis is {entry.center - axis:+.1f} columns from the others'.": (
                lambda one: abs(one.center - axis) > AXIS_TOLERANCE
            ),
            f"Its values are {levels[entry.name] / level:.2g} times the others'.": (
                lambda one: not 1 / VALUE_TOLERANCE < levels[one.name] / level < VALUE_TOLERANCE
            ),
            "The method did not help, as it did the others.": lambda one: (one.exposure_factor or 1) < 1,
            "It has more warnings than the others.": (
                lambda one: len(one.warnings) > np.median([len(other.warnings) for other in alike])
            ),
        }
        return [text for text, differs in tests.items() if is_odd(differs)]

    groups = {entry.name: [one for one in shown if one.scale == entry.scale] for entry in shown}
    return [
        entry._replace(oddities=oddities(entry, alike))
        if len(alike := groups.get(entry.name, [])) >= FEWEST_ALIKE
        else entry
        for entry in entries
    ]
