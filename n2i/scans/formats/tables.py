"""A geometry for each view: a text file with a line of twelve numbers for each, in ASTRA's order."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers.text import read_text, to_number

NUMBERS = 12
LINE_BYTES = 400  # numpy.savetxt writes 26 for each number
ADVICE = "Give for each view the source, the detector's middle, a column's step and a row's, each as x y z."


def read_vectors(path: Path, advice: str = ADVICE) -> NDArray[np.float64]:
    """[view, 12]. Spaces, commas or semicolons part the numbers. A line of headings may come first."""
    views: list[list[float | None]] = []
    text = read_text(path, LINE_BYTES * limits.MAX_VIEWS)
    lines = [(number, _words(line)) for number, line in enumerate(text.splitlines(), 1)]
    for place, (number, words) in enumerate(line for line in lines if line[1]):
        view = [to_number(word) for word in words]
        if place == 0 and not any(value is not None for value in view):
            continue
        if None in view:
            raise InputError(
                f"{path}, line {number}: '{words[view.index(None)][:40]}' is no number. {advice}"
            )
        if len(view) != NUMBERS:
            raise InputError(
                f"{path}, line {number}: it has {len(view)} numbers, and not {NUMBERS}. {advice}"
            )
        views.append(view)
    if len(views) < 2:
        raise InputError(f"{path}: it describes {len(views)} views. {advice}")
    return np.array(views, dtype=np.float64)


def _words(line: str) -> list[str]:
    """A comma is a decimal one where the line has its numbers without parting at commas."""
    line = line.partition("#")[0].replace('"', " ").replace(";", " ")
    words = [word.rstrip(",") for word in line.split() if word != ","]
    return words if len(words) >= NUMBERS - 1 else line.replace(",", " ").split()
