"""The geometry file that a user writes for a scan that carries none."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from n2i import limits
from n2i.errors import InputError, did_you_mean
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import angle_unit, length_unit, to_number
from n2i.scans.raw import Angles, Setup

LENGTHS = ("source_distance", "detector_distance", "detector_spacing", "row_spacing")
NUMBERS = (*LENGTHS, "center", "source_row", "roll")
KEYS = ("beam", "angles", "angle_unit", "unit", *NUMBERS)
BEAMS = ["cone", "fan", "parallel"]
EXAMPLE = "Write 'angles: {first: 0, last: 360}', a list, or a text file's name."


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, since YAML would read 010 as 8, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value.lower() for key, _ in node.value if isinstance(key.value, str)]
        if len(set(keys)) < len(keys):
            raise yaml.MarkedYAMLError(problem="a key is given twice", problem_mark=node.start_mark)
        return super().construct_mapping(node, deep)


def recognises(text: str) -> bool:
    def has(key: str, value: str = "") -> bool:
        return bool(re.search(rf"(^|[{{,])[ \t]*[\"']?{key}[\"']?\s*:{value}", text, re.I | re.M))

    return has("beam") and (has("angles") or has("beam", rf"[ \t\"']*({'|'.join(BEAMS)})"))


def read(path: Path, text: str) -> Setup:
    text = re.sub(r"(?m)^([ \t]*\w+):(?=[^\s:])", r"\1: ", text.expandtabs(4))  # beam:fan
    text = re.sub(r"(:[ ]*[+-]?[0-9]+),(?=[0-9])", r"\1.", text)  # {last: 359,5} would be two entries
    text = re.sub(r"\[[^\[\]]*\]", _with_decimal_points, text)
    try:
        values = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "it is not YAML")
        raise InputError(f"{path}{place}: {problem}. Write one 'key: value' on each line.") from None
    if not isinstance(values, dict):
        raise InputError(
            f"{path}: it is no geometry file. Write one 'key: value' on each line, such as 'beam: fan'."
        )
    return from_mapping(values, path)


def from_mapping(values: Mapping[str, Any], path: Path = Path("geometry")) -> Setup:
    _refuse_other_orbits(path, values)
    values = _known(path, values, KEYS)
    numbers: dict[str, Any] = {key: _number(path, key, values[key]) for key in NUMBERS if key in values}
    beam = _choice(path, "beam", values["beam"], BEAMS) if "beam" in values else None
    if not 1e-12 < numbers.get("row_spacing", 1) < 1e12:
        raise InputError(f"{path}: row_spacing is {numbers['row_spacing']:g}. Give a length above zero.")
    if "roll" in numbers:
        numbers["roll"] = math.radians(numbers["roll"])
    unit = None
    if "angle_unit" in values:
        word = _shown(values["angle_unit"])
        unit = angle_unit(word) or _choice(path, "angle_unit", word, ["degrees", "radians"])
    angles = _angles(path, values["angles"], unit) if "angles" in values else None
    length = _unit(path, _shown(values["unit"])) if "unit" in values else None
    return Setup(source=path.name, origin="given", beam=beam, angles=angles, unit=length, **numbers)


def _refuse_other_orbits(path: Path, values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        word = str(key).strip().lower()
        if word in ("beam", "trajectory", "orbit"):
            orbits.check_name(path, word, _shown(value))
        orbits.check_name(path, "a key", word)


def _unit(path: Path, word: str) -> str:
    if not (unit := length_unit(word)):
        raise InputError(f"{path}: unit is '{word[:40]}'. Give m, cm, mm, um, nm or inch, or leave it out.")
    return unit


def _with_decimal_points(match: re.Match[str]) -> str:
    """[0,0, 0,5, 1,0] or [0,0; 0,5; 1,0] as [0.0, 0.5, 1.0]. [0,1,2] stays."""
    items = re.split(r",\s+|;\s*", match[0])
    if len(items) == 1 or "." in match[0] or any(item.count(",") > 1 for item in items):
        return match[0]
    return ", ".join(item.replace(",", ".") for item in items)


def _known(path: Path, values: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    values = {re.sub(r"[ -]", "_", str(key).strip().lower()): value for key, value in values.items()}
    for key in values:
        if key not in keys:
            raise InputError(f"{path}: '{key[:40]}' is not a key here. {did_you_mean(key[:40], keys)}")
    return {
        key: value
        for key, value in values.items()
        if value is not None and _shown(value) not in ("", "null", "~")
    }


def _angles(path: Path, value: Any, unit: str | None) -> Angles:
    if isinstance(value, str | Path):
        listed = read_angles(path.parent / Path(str(value).replace("\\", "/")), "given")
        return Angles(listed.source, listed.listed, unit=unit or listed.unit, origin="given")
    if isinstance(value, Mapping):
        ends = _known(path, value, ("first", "last"))
        if len(ends) < 2:
            raise InputError(f"{path}: angles needs both first and last. {EXAMPLE}")
        first, last = (_number(path, key, ends[key]) for key in ("first", "last"))
        return Angles(path.name, ends=(first, last), unit=unit, origin="given")
    if not isinstance(value, list | tuple | np.ndarray) or not 0 < len(value) <= limits.MAX_VIEWS:
        raise InputError(f"{path}: angles needs 1 to the limit of {limits.MAX_VIEWS:,} numbers. {EXAMPLE}")
    return Angles(
        path.name, np.array([_number(path, "an angle", item) for item in value]), unit=unit, origin="given"
    )


def _number(path: Path, key: str, value: Any) -> float:
    if (number := to_number(_shown(value))) is None:
        raise InputError(f"{path}: {key} is '{_shown(value)[:40]}'. Give a number, without a unit.")
    return number


def _choice(path: Path, key: str, value: Any, choices: list[str]) -> str:
    word = re.sub(r"[ _-]?beam$", "", _shown(value).strip().lower())
    if word not in choices:
        raise InputError(f"{path}: {key} is '{word[:40]}'. {did_you_mean(word[:40], choices)}")
    return word


def _shown(value: Any) -> str:
    """As text. Nested values are never spelt out: with YAML's aliases a small file can hold a huge one."""
    return str(value) if isinstance(value, str | Real) else f"a {type(value).__name__}"
