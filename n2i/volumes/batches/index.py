"""What a batch says of its members as a whole: its settings, its page, and a time series in one file."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from n2i.passes.progress import Progress
from n2i.report.batch_page import Card, thumbnail, write_batch_page
from n2i.volumes.open_ended import FINISHING, OpenEnded
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.formats import open_series, open_store

AXIS_TOLERANCE = 2.0  # columns
VALUE_TOLERANCE = 1.5  # a factor
FEWEST_ALIKE = 3  # scans, among which one can stand out


def close_batch(out: Destination, report: bool, progress: Progress) -> None:
    """From its members' folders, as far as they are done."""
    record, members = out.read(), out.members()
    outdated = {
        name for name, stamp in record.get("to_replace", {}).items() if stamp == out.member(name).stamp
    }
    settings = {name: {} if name in outdated else member.read() for name, member in members.items()}
    done = {name: stored for name, stored in settings.items() if stored.get("finished")}
    is_series, failed = "times" in record, record.get("failed", {})
    findings = {"failed": failed, "finished": len(done) == len(members)}
    findings |= _of_the_window(list(done.values())) if done else {}
    findings |= _of_series(out, done) if is_series else _of_scans(done, len(members))
    if is_series and findings["finished"]:
        series = open_series(out.folder, next(iter(done.values())), len(members))
        with OpenEnded(progress, FINISHING) as finishing, finishing.loops():
            series.join([open_store(members[name].folder, stored) for name, stored in done.items()])
        findings["series"] = series.name
    if report:
        cards = [_card(name, member, settings[name], failed.get(name)) for name, member in members.items()]
        title, common = (record["scan"], findings["warnings"]) if is_series else (out.folder.resolve(), None)
        write_batch_page(out.report, str(title), cards if is_series else _marked(cards), findings, common)
    out.update(findings)


def _of_the_window(done: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """If all have the same."""
    if len({(one["dtype"], str(one.get("window"))) for one in done}) != 1 or not done[0].get("clipped"):
        return {"window": None, "clipped": None}
    clipped = {
        end: float(f"{np.mean([one['clipped'][end] for one in done]):.3g}") for end in ("below", "above")
    }
    return {"dtype": done[0]["dtype"], "window": done[0]["window"], "clipped": clipped}


def _of_scans(done: Mapping[str, Any], count: int) -> dict[str, Any]:
    warnings = [f"{name}: {text}" for name, stored in done.items() for text in stored.get("warnings", ())]
    lines = [f"{name}: {_sentences(stored)[0]}" for name, stored in done.items()]
    return {"verdict": "\n".join([f"{len(done)} of {count} scans are done.", *lines]), "warnings": warnings}


def _of_series(out: Destination, done: Mapping[str, Any]) -> dict[str, Any]:
    """The time that the method was fitted to speaks for all."""
    findings: dict[str, Any] = {
        "warnings": sorted({text for one in done.values() for text in one["warnings"]})
    }
    if name := next((name for name in (*out.read().get("leads", ()), *done) if name in done), None):
        lead, weights = done[name], out.member(name).weights
        when = "" if lead["method"] == "fbp" else f"At time {lead['time']}: "
        findings |= {"verdict": when + lead["verdict"]} | {key: lead[key] for key in lead.keys() & {"alpha"}}
        if weights.exists():
            out.keep_weights(weights)
    return findings


def _card(name: str, member: Destination, stored: dict[str, Any], failure: str | None) -> Card:
    card = Card(name, failure=failure, has_report=bool(stored) and member.report.exists())
    if not stored.get("finished"):
        return card
    leaf = (leaves := member.leaves())[len(leaves) // 2]
    try:
        store = open_store(leaf.folder, own := leaf.read())
        number = store.grid.slices[len(store.grid.slices) // 2]
        image = thumbnail(store.read([number])[0])
    except (OSError, LookupError, ValueError):
        return card._replace(failure="Its slices are no longer there, or cannot be read.")
    return card._replace(
        image=image,
        number=number,
        unit=store.grid.unit,
        scale=(store.grid.unit, f"{store.grid.pixel_size:.1g}", *own.get("image_shape", ())),
        verdict=_sentences(stored)[: 2 if own.get("exposure_factor") else 1],
        warnings=stored.get("warnings", ()),
        settings={"window": None} | own | {key: stored.get(key) for key in ("in_batch", "times")},
    )


def _sentences(stored: Mapping[str, Any]) -> list[str]:
    return re.split(r"(?<=\.) ", stored.get("verdict", ""))


def _marked(cards: list[Card]) -> list[Card]:
    """With how each differs from most of the scans of its size."""
    groups, found = defaultdict[object, list[Card]](list), dict[str, list[str]]()
    for card in cards:
        groups[card.scale] += [] if card.image is None else [card]
    for alike in (group for group in groups.values() if len(group) >= FEWEST_ALIKE):
        for texts in _oddities(alike):
            if 2 * len(odd := [pair for pair in zip(alike, texts, strict=True) if pair[1]]) < len(alike):
                found |= {card.name: [*found.get(card.name, ()), text] for card, text in odd}
    return [card._replace(oddities=found.get(card.name, ())) for card in cards]


def _oddities(alike: Sequence[Card]) -> Iterator[list[Any]]:
    """For each way in which scans may stand out: a sentence on each that does, and False for the others."""
    settings, counts = [card.settings for card in alike], [len(card.warnings) for card in alike]
    axes, windows = (
        np.array([one["center"] or 0.0 for one in settings]),
        [one["window"] for one in settings],
    )
    levels = np.array([max(float(np.percentile(np.asarray(card.image), 99)), 1e-30) for card in alike])
    yield [
        abs(by) > AXIS_TOLERANCE and f"Its axis is {by:+.1f} columns from the others'."
        for by in axes - np.median(axes)
    ]
    yield [
        max(by, 1 / by) > VALUE_TOLERANCE and f"Its values are {by:.2g} times the others'."
        for by in levels / np.median(levels)
    ]
    yield [
        (one.get("exposure_factor") or 1) < 1 and "The method did not help, as it did the others."
        for one in settings
    ]
    yield [count > np.median(counts) and "It has more warnings than the others." for count in counts]
    yield [not one["in_batch"] and "It was made by a command of its own." for one in settings]
    yield [
        window != max(windows, key=windows.count) and "Its window is not the others'." for window in windows
    ]
