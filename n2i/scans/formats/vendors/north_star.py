"""The .nsipro project of a North Star Imaging scanner. The fields mean what they mean to MBIRJAX's reader."""

import dataclasses
import re
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import read_text, stated_folder, to_number
from n2i.scans.raw import Files, Orientation, Setup

TAG = re.compile(r"\s*<(/?)([^<>]*)>([^<]*)")
KIND_TAG = re.compile("type|mode|trajectory|orbit")
CORNER = re.compile(r"Image center[^(]{0,200}\(([-0-9.]+), ([-0-9.]+)\)")  # in the geometry report
MAX_DEPTH = 32


class Project:
    """Lines of `<tag>value` within `<section>` and `</section>`. Unlike in XML, values are not closed."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.values: dict[tuple[str, str], str] = {}
        tags = [(tag[1], tag[2].lower(), tag[3].strip()) for tag in map(TAG.match, text.splitlines()) if tag]
        sections, inside = {name for closes, name, _ in tags if closes}, [""]
        for closes, name, value in tags:
            if closes and name in inside[1:]:
                del inside[len(inside) - 1 - inside[::-1].index(name) :]
            elif value:
                for section in inside:
                    self.values.setdefault((section, name), value)
            elif not closes and name in sections and len(inside) < MAX_DEPTH:
                inside.append(name)

    def text(self, section: str, tag: str) -> str:
        return self.values.get((section.lower(), tag.lower()), "")

    def flag(self, section: str, tag: str) -> bool:
        return self.text(section, tag).lower() in ("true", "1")

    def numbers(self, section: str, tag: str, count: int = 1) -> NDArray[np.float64]:
        found = [to_number(word) for word in self.text(section, tag).split()]
        wanted = "a number" if count == 1 else f"{count} numbers"
        if len(found) != count or any(number is None or abs(number) > 1e12 for number in found):
            raise InputError(
                f"{self.path}: <{tag}> in <{section}> is missing, or is not {wanted}. "
                "Finish the calibration in efX-CT and save the project, or give --geometry FILE."
            )
        return np.array(found, dtype=np.float64)

    def count(self, section: str, tag: str, limit: int) -> int:
        if not 1 <= (number := self.numbers(section, tag)[0]) <= limit or number % 1:
            raise InputError(
                f"{self.path}: <{tag}> is {number:g}. Give a whole number, 1 to the limit of {limit:,}."
            )
        return int(number)


def recognises(text: str) -> bool:
    return "<object radiograph>" in text.lower()


def read(path: Path, text: str) -> Setup:
    project = Project(path, text)
    for (_, tag), value in project.values.items():
        if KIND_TAG.search(tag):
            orbits.check_name(path, f"<{tag}>", value)
        elif orbits.HELICAL.search(tag) and (
            value.lower() == "true" or ("pitch" in tag and to_number(value))
        ):
            raise orbits.helical(path, f"<{tag}> is {value[:40]}")
    orientation = _orientation(project)
    rows, columns = (
        project.count("Detector", f"{side} pixels", limits.MAX_DETECTORS) for side in ("height", "width")
    )
    count = project.count("Object Radiograph", "number", limits.MAX_VIEWS)
    step = project.numbers("Object Radiograph", "angleStep")[0]
    setup = _beam(project, (columns, rows) if orientation.transpose else (rows, columns))
    crop = {
        "crop": max((to_number(word) or 0 for word in project.text("Radiograph", "crop").split()), default=0)
    }
    return dataclasses.replace(
        setup,
        angles=orbits.even_angles(
            path, 0.0, step if project.flag("Processed", "clockwise") else -step, count
        ),
        unit="mm",
        files=_files(project),
        orientation=orientation,
        warnings=setup.warnings + orbits.unused(path.name, crop, "The frames' borders are used too."),
    )


def _orientation(project: Project) -> Orientation:
    degrees = project.numbers("Correction", "rotate")[0] if project.text("Correction", "rotate") else 0
    if degrees % 90:
        raise InputError(f"{project.path}: <rotate> is {degrees:g}. Give 0, 90, 180 or 270.")
    flips = Orientation(project.flag("Correction", "flipV"), project.flag("Correction", "flipH"))
    return flips.turned(int(degrees // 90))


def _beam(project: Project, shape: tuple[int, int]) -> Setup:
    source, corner, axis, normal, horizontal = (
        project.numbers("Result", tag, 3) for tag in ("source", "reference", "axis", "normal", "horizontal")
    )
    corner[:2] = _reported_corner(project.path.parent) or corner[:2]
    width, height = project.numbers("Object Radiograph", "pitch", 2)
    across, along = width * horizontal, height * np.cross(normal, horizontal)
    middle = corner + along * (shape[0] - 1) / 2 + across * (shape[1] - 1) / 2
    return orbits.circular(project.path.name, source, orbits.Panel(middle, across, along, shape), axis)


def _reported_corner(folder: Path) -> list[float]:
    """The first pixel's place in the geometry report, which MBIRJAX's authors find the more accurate."""
    reports = list(folder.glob("Geometry*.rtf"))
    match = CORNER.search(read_text(reports[0])) if len(reports) == 1 else None
    place = [number for word in (match.groups() if match else ()) if (number := to_number(word)) is not None]
    return place if len(place) == 2 else []


def _files(project: Project) -> Files:
    home, pattern = project.path.parent, PureWindowsPath(project.text("Object Radiograph", "file"))
    folder = stated_folder(project.path, str(pattern.parent))
    if folder == home:
        folder = next((inner for inner in sorted(home.glob("Radiographs*")) if inner.is_dir()), home)
    before, star, after = pattern.stem.partition("*")
    flats, darks = (tuple(sorted(home.glob(f"*/{name}.tif"))[:1]) for name in ("gain0", "offset"))
    return Files(folder, f"{re.escape(before)}_?([0-9]+){re.escape(after)}" if star else "", flats, darks)
