"""Text files with a line of numbers for each view: its vectors, or its shifts."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers.text import read_text, to_number

LINE_BYTES = 400  # numpy.savetxt writes 26 for each number
HEAD = 1000  # characters, in which headings are sought
ROWS_FIRST = re.compile(r"^\W*(shift )?(rows?|along|d?y)\b.*\b(columns?|across|d?x)\b", re.I | re.M)
VECTORS = "Give for each view the source, the detector's middle, a column's step and a row's, each as x y z."


def read_vectors(path: Path, advice: str = VECTORS) -> NDArray[np.float64]:
    """[view, 12], in ASTRA's order."""
    return _read_table(path, 12, advice)


def read_shifts(path: Path, advice: str) -> NDArray[np.float64]:
    """[view, 2]: the columns and the rows, unless the headings name them the other way round."""
    shifts = _read_table(path, 2, advice)
    return shifts[:, ::-1] if ROWS_FIRST.search(read_text(path)[:HEAD].replace("_", " ")) else shifts


def _read_table(path: Path, width: int, advice: str) -> NDArray[np.float64]:
    """[view, width]. Spaces, commas or semicolons part the numbers. Lines of headings may come first."""
    views: list[list[float | None]] = []
    for number, line in enumerate(read_text(path, LINE_BYTES * limits.MAX_VIEWS).splitlines(), 1):
        words = _words(line, width)
        view = [to_number(word) for word in words]
        if not words or (not views and view[0] is None and (len(view) != width or not any(view))):
            continue
        if None in view:
            raise InputError(
                f"{path}, line {number}: '{words[view.index(None)][:40]}' is no number. {advice}"
            )
        if len(view) != width:
            raise InputError(f"{path}, line {number}: it has {len(view)} numbers, and not {width}. {advice}")
        views.append(view)
        if len(views) > limits.MAX_VIEWS:
            raise InputError(f"{path}: it is past the limit of {limits.MAX_VIEWS:,} views. {advice}")
    if len(views) < 2:
        raise InputError(f"{path}: it describes {len(views)} views. {advice}")
    return np.array(views, dtype=np.float64)


def _words(line: str, width: int) -> list[str]:
    """A comma is a decimal one where the line has its numbers without parting at commas."""
    line = line.partition("#")[0].replace('"', " ").replace(";", " ")
    words = [word.rstrip(",") for word in line.split() if word.strip(",")]
    return words if len(words) >= max(2, width - 1) else line.replace(",", " ").split()
