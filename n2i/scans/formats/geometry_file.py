"""The geometry file that a user writes for a scan that carries none."""

import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError, did_you_mean
from n2i.physics.geometry import Grid
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import angle_unit, length_unit, to_number
from n2i.scans.formats.tables import read_vectors
from n2i.scans.raw import Angles, Setup

LENGTHS = {
    "source_distance": "from the source to the axis",
    "detector_distance": "from the axis to the detector",
    "source_detector_distance": "the sum of those two",
    "detector_spacing": "a pixel's width on the detector",
    "row_spacing": "its height",
}
LIKE_A_LENGTH = re.compile(r"dist|source|src|detector|spacing|pi(x|tch)|voxel|^([sf][odi]d|o[di]d|ds[od])$")
MISSPELT = 0.92  # the likeness from which an unknown key is a known one, with a letter or two wrong
NUMBERS = (*LENGTHS, "center", "source_row", "roll", "rise", "tilt")
KEYS = ("beam", "angles", "angle_unit", "unit", *NUMBERS, "vectors", "grid")
MAX_TILT = 85  # degrees
GRID = "Write 'grid: {shape: [64, 80, 80], voxel_size: 1}', and perhaps 'middle: [z, y, x]' within it."
BEAMS = ["cone", "fan", "parallel"]
EXAMPLE = "Write 'angles: {first: 0, last: 360}', '{first: 0, step: 0.5}', a list, or a text file's name."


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

    return has("beam") and (has("angles") or has("vectors") or has("beam", rf"[ \t\"']*({'|'.join(BEAMS)})"))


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
    if "source_detector_distance" in numbers:
        numbers |= _from_the_axis(path, numbers.pop("source_detector_distance"), numbers)
    beam = _choice(path, "beam", values["beam"], BEAMS) if "beam" in values else None
    if not 1e-12 < numbers.get("row_spacing", 1) < 1e12:
        raise InputError(f"{path}: row_spacing is {numbers['row_spacing']:g}. Give a length above zero.")
    if abs(numbers.get("tilt", 0)) > MAX_TILT:
        raise InputError(
            f"{path}: tilt is {numbers['tilt']:g}°. Count it from an axis that is square to the beam, where "
            f"it is 0, up to {MAX_TILT}."
        )
    numbers |= {key: math.radians(numbers[key]) for key in ("roll", "tilt") if key in numbers}
    numbers |= {"grid": _grid(path, values["grid"])} if "grid" in values else {}
    unit = None
    if "angle_unit" in values:
        word = _shown(values["angle_unit"])
        unit = angle_unit(word) or _choice(path, "angle_unit", word, ["degrees", "radians"])
    angles = _angles(path, values["angles"], unit) if "angles" in values else None
    if "vectors" in values:
        numbers["vectors"], angles = _vectors(path, values)
    length = _unit(path, _shown(values["unit"])) if "unit" in values else None
    return Setup(source=path.name, origin="given", beam=beam, angles=angles, unit=length, **numbers)


def _vectors(path: Path, values: Mapping[str, Any]) -> tuple[NDArray[np.float64], Angles]:
    if twice := [key for key in values if key in ("angles", *NUMBERS)]:
        raise InputError(f"{path}: the vectors replace {' and '.join(twice)}. Leave one or the other out.")
    if isinstance(value := values["vectors"], str | Path):
        path = path.parent / Path(str(value).replace("\\", "/"))
        vectors = read_vectors(path)
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "fiu":
        vectors = value.astype(np.float64)
    else:
        raise InputError(f"{path}: vectors is {_shown(value)}. Name a text file with a line for each view.")
    return vectors, Angles(path.name, np.arange(len(vectors), dtype=np.float64), origin="given")


def _grid(path: Path, value: Any) -> Grid:
    if isinstance(value, Grid):
        value = vars(value)
    known = _known(path, value, ("shape", "voxel_size", "middle")) if isinstance(value, Mapping) else {}
    if not {"shape", "voxel_size"} <= known.keys():
        raise InputError(f"{path}: grid needs a shape and a voxel_size. {GRID}")
    numbers: dict[str, Any] = {
        key: [_number(path, key, item) for item in given[:4]]
        if isinstance(given, list | tuple)
        else _number(path, key, given)
        for key, given in known.items()
    }
    numbers["shape"] = [
        int(count) if count.is_integer() else count for count in np.ravel(numbers["shape"]).tolist()
    ]
    try:
        grid = Grid(**numbers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if grid.voxel_size[1] != grid.voxel_size[2]:
        raise InputError(f"{path}: the slices' pixels must be square. Give one voxel_size along y and x.")
    if max(grid.shape[1:]) > limits.MAX_IMAGE_SIZE:
        raise InputError(
            f"{path}: the grid is past the limit of {limits.MAX_IMAGE_SIZE:,} pixels across. {GRID}"
        )
    return grid


def _from_the_axis(path: Path, total: float, numbers: Mapping[str, float]) -> dict[str, float]:
    """The distances of the source and the detector, from their sum and either of them."""
    if "source_distance" not in numbers and "detector_distance" not in numbers:
        raise InputError(
            f"{path}: source_detector_distance does not say where the axis is. Add source_distance, from the "
            "source to the axis."
        )
    source = numbers.get("source_distance", total - numbers.get("detector_distance", 0))
    detector = numbers.get("detector_distance", total - source)
    if source <= 0 or detector < 0 or not math.isclose(source + detector, total, rel_tol=1e-3):
        stated = " and ".join(f"{key} {numbers[key]:g}" for key in list(LENGTHS)[:2] if key in numbers)
        raise InputError(
            f"{path}: source_detector_distance {total:g} does not fit {stated}. It is the sum of "
            "source_distance (source to axis) and detector_distance (axis to detector): give two of them."
        )
    return {"source_distance": source, "detector_distance": detector}


def _refuse_other_orbits(path: Path, values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        word = str(key).strip().lower()
        if word in ("beam", "trajectory", "orbit"):
            orbits.check_name(path, word, _shown(value))
        orbits.check_name(path, "a key", word)


def _unit(path: Path, word: str) -> str:
    if not (unit := length_unit(word)):
        raise InputError(f"{path}: unit is '{word[:40]}'. Give m, cm, mm, um, nm, Å or inch, or omit it.")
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
            raise InputError(f"{path}: '{key[:40]}' is not a key here. {_hint(key[:40], keys)}")
    return {
        key: value
        for key, value in values.items()
        if value is not None and _shown(value) not in ("", "null", "~")
    }


def _hint(key: str, keys: tuple[str, ...]) -> str:
    """Lengths with like names mean other things, and a wrong one scales the image with no other sign."""
    if keys != KEYS or not LIKE_A_LENGTH.search(key) or get_close_matches(key, keys, cutoff=MISSPELT):
        return did_you_mean(key, keys)
    return f"The lengths are {', '.join(f'{name} ({meaning})' for name, meaning in LENGTHS.items())}."


def _angles(path: Path, value: Any, unit: str | None) -> Angles:
    if isinstance(value, str | Path):
        listed = read_angles(path.parent / Path(str(value).replace("\\", "/")), "given")
        return Angles(listed.source, listed.listed, unit=unit or listed.unit, origin="given")
    if isinstance(value, Mapping):
        known = _known(path, value, ("first", "last", "step"))
        first, last, step = (
            _number(path, key, known[key]) if key in known else None for key in ("first", "last", "step")
        )
        if first is None or (last is None) == (step is None):
            raise InputError(f"{path}: angles needs first, and either last or step. {EXAMPLE}")
        ends = first, first if last is None else last
        return Angles(path.name, ends=ends, step=step, unit=unit, origin="given")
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
