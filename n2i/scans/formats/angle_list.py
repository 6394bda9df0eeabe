"""A text file of angles: a column, a row, a table with a column of angles, or a log that labels them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers.text import angle_unit, decode, read_text, to_number
from n2i.scans.formats.series import FEW_VIEWS
from n2i.scans.raw import Angles, Origin

ANGLE_TITLE = re.compile(r"angle|theta|winkel|°|(?<![a-z])(deg(rees?)?|rad(ians?)?)(?![a-z])", re.IGNORECASE)
COUNTER_TITLE = re.compile(r"view|index|number|frame|projection|no\.?", re.IGNORECASE)
FILE_NAME = re.compile(r"[^\s,;]+\.tiff?", re.IGNORECASE)
ORNAMENTS = re.compile(r"[\[\]\"'°]|(?<=[0-9])\s*deg\w*|(#|%|//).*")
LIST_NAME = re.compile(r"(.*[_ -])?(angles?|thetas?)\.(txt|csv|dat)", re.IGNORECASE)
LOG_HEAD_BYTES = 2**16
LOG_NAME = re.compile(r"[^.].*log\.(txt|csv)", re.IGNORECASE)
LABELLED = re.compile(
    r"(?<![a-z])(?:angle|theta)[ \t]*[:=][ \t]*([^\s;\"]+?)(?=[\s;\"]|,(?![0-9]+(\s|$))|$)", re.IGNORECASE
)
# From the surest to the loosest. Words that cannot start a title belong to the one before: "Image no".
TITLE_BREAKS = (
    r"[,;\t]",
    r"\s{2,}(?![(\[])",
    r"\s+(?![(\[\s])",
    r"\s+(?![(\[\s]|(?:no|nr|number|index|stamp|name|of|in)\b)",
)
MAX_NUMBERS = 16 * limits.MAX_VIEWS  # in a table
MAX_HEAD = 4  # lines; up to here numbers may stand above the title, as in Nikon's _ctdata.txt


class TextLine(NamedTuple):
    number: int
    text: str


def read_angles(path: Path, origin: Origin = "read") -> Angles:
    text = read_text(path)
    check_length(path, text)
    if len(logged := _logged(text)) > 1:
        angles = [_number(path, line, line.text) for line in logged]
        return Angles(path.name, np.array(angles), origin=origin)
    title, lines = _title_and_data(text)
    if not lines or COUNTER_TITLE.fullmatch(title.strip(" \t,;")):
        raise InputError(f"{path}: it holds no angles. Write one number on each line.")
    texts = [line.text for line in lines]
    marks = ";:|" if _has_decimal_commas(texts, title) else ";:|,"
    cells = [[cell.strip(",") for cell in re.split(rf"\s*[{marks}]\s*|\s+", line.text)] for line in lines]
    names = _titles(title, max(map(len, cells)))
    column = next((index for index, name in enumerate(names) if ANGLE_TITLE.search(name)), None)
    rows = zip(lines, cells, strict=True)
    if column is not None and len(lines) > 1 and 1 < len(names) == max(map(len, cells)):
        angles = [_number(path, line, "".join(row[column : column + 1])) for line, row in rows]
    else:
        table = [_numbers(path, line, row) for line, row in rows]
        angles = _untitled(path, table, -1 if column and column == len(names) - 1 else column or 1)
    if len(angles) > limits.MAX_VIEWS:
        raise InputError(f"{path}: {len(angles):,} angles are past the limit of {limits.MAX_VIEWS:,} views.")
    unit = None if column is None else angle_unit(" ".join(names[column:]))
    return Angles(path.name, np.array(angles), unit=unit, origin=origin)


def check_length(path: Path, text: str) -> None:
    """Refuse more angles than the limit at once. To parse them would take minutes."""
    lines = sum(1 for _ in islice(re.finditer(r"\S.*", text), 2 * limits.MAX_VIEWS))
    most = MAX_NUMBERS if lines > limits.MAX_VIEWS // 16 else 3 * limits.MAX_VIEWS
    if lines == 2 * limits.MAX_VIEWS or next(islice(re.finditer(r"[0-9][0-9.]*", text), most, None), None):
        raise InputError(
            f"{path}: it lists more angles than the limit of {limits.MAX_VIEWS:,} views. List one for each "
            "projection."
        )


def angles_beside(folders: Iterable[Path]) -> Angles | None:
    """Those in a file called like angles.txt, or else in a log, if there is exactly one."""
    every = [file for folder in folders for file in folder.iterdir() if file.name[0] != "."]
    files = [file for file in every if LIST_NAME.fullmatch(file.name)]
    files = files or [file for file in every if LOG_NAME.fullmatch(file.name) and _is_log(file)]
    return read_angles(files[0]) if len(files) == 1 else None


def _is_log(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return len(_logged(decode(file.read(LOG_HEAD_BYTES)))) >= FEW_VIEWS
    return False


def _logged(text: str) -> list[TextLine]:
    """The values in lines like IMAT's 'Projection: 3  angle: 0.9456', unless those only head a table."""
    lines = [line.partition("#")[0] for line in text.splitlines()]
    found = [TextLine(n, match[1]) for n, line in enumerate(lines, 1) if (match := LABELLED.search(line))]
    plain = (line for line in lines if re.fullmatch(r"[-+.,;eE\s]*[0-9][-+.,;eE\s0-9]*", line))
    return found if len(found) > 1 and len(found) > sum(1 for _ in plain) else []


def _titles(title: str, columns: int) -> list[str]:
    """A title for each column if it can be split so, and otherwise its words."""
    title = re.sub(r"(?i)(rotation|tilt|stage) (?=angle)", "", title)
    splits = [re.split(breaks, title.strip("#% "), flags=re.IGNORECASE) for breaks in TITLE_BREAKS]
    fitting = (names for names in splits if len(names) == columns > 1)
    return splits[0] if splits[0][1:] else next(fitting, splits[-1])


def _title_and_data(text: str) -> tuple[str, list[TextLine]]:
    lines = [TextLine(*pair) for pair in enumerate(text.splitlines(), 1) if pair[1].strip(" \t,;")]
    titles = [
        index
        for index, line in enumerate(lines[:MAX_HEAD])
        if ANGLE_TITLE.search(line.text) and not re.search("[0-9#]", line.text)
    ]
    start = titles[-1] + 1 if titles else 0
    while start < len(lines) and not _is_data(ORNAMENTS.sub("", lines[start].text), titled=bool(titles)):
        start += 1
    data = [TextLine(line.number, ORNAMENTS.sub("", line.text).strip()) for line in lines[start:]]
    above = [line.text for line in lines[max(0, start - 2) : start]] or [""]
    has_units = (
        not ANGLE_TITLE.search(above[-1]) and ANGLE_TITLE.search(above[0]) and re.search(r"[,;\t]", above[0])
    )
    return above[0 if has_units else -1], [line for line in data if line.text]


def _is_data(text: str, titled: bool) -> bool:
    """Below a title any number makes a line data. Without one, a line with words may be the title."""
    words = [word for word in re.split(r"[\s,;:|]+", FILE_NAME.sub("", text)) if word]
    numeric = [to_number(word) is not None for word in words]
    return any(numeric) and (titled or all(numeric))


def _has_decimal_commas(lines: list[str], title: str) -> bool:
    words = [word for line in lines for word in re.split(r"[\s;]+", FILE_NAME.sub("", line).rstrip(","))]
    if any("." in word or word.count(",") > 1 or word.startswith(",") for word in words):
        return False
    if "," in title and all(line.endswith(",") for line in lines):  # a table with an empty column
        return False
    if len(lines) < 3 or not all(re.fullmatch(r"[0-9]{1,9},-?(0|[1-9][0-9]{0,8})", line) for line in lines):
        return True
    # Lines like "3,6" are a table if they count, and the title has two fields or the angle moves on.
    first, second = ([int(line.split(",")[side]) for line in lines] for side in (0, 1))
    return not (_counts(first) and ("," in title or _is_monotonic(second)))


def _numbers(path: Path, line: TextLine, cells: list[str]) -> list[float]:
    return [_number(path, line, cell) for cell in cells if cell and not FILE_NAME.fullmatch(cell)]


def _number(path: Path, line: TextLine, cell: str) -> float:
    if (number := to_number(cell)) is None:
        raise InputError(
            f"{path}, line {line.number}: '{cell[:40]}' is not a number. Correct it, or start it with #."
        )
    return number


def _untitled(path: Path, table: list[list[float]], place: int) -> list[float]:
    """`place` is that of the angles among titles that do not match the columns, so only an end is sure."""
    flat = [number for row in table for number in row]
    if len(table) == 1 or max(map(len, table)) == 1 or _is_monotonic(flat):  # a list, perhaps wrapped
        return flat
    is_sure = place in (1, -1) or len(table[0]) == 2
    if is_sure and len({len(row) for row in table}) == 1 and _counts([row[0] for row in table]):
        return [row[min(place, 1)] for row in table]
    raise InputError(f"{path}: it is unclear which column holds the angles. Write one angle on each line.")


def _counts(numbers: Sequence[float]) -> bool:
    return numbers[0] in (0, 1) and all(after - before == 1 for before, after in pairwise(numbers))


def _is_monotonic(numbers: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(numbers)) or all(a > b for a, b in pairwise(numbers))
