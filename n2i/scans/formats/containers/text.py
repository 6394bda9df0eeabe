"""Text as people and scanners save it: any Unicode encoding, any line end, decimal points or commas."""

import codecs
import math
import re
import unicodedata
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from n2i.errors import InputError
from n2i.scans.formats.containers.provenance import note
from n2i.scans.raw import MILLIMETRES

MAX_TEXT_BYTES = 2**24  # ten times a list of the most angles that we accept
MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
GROUPED = re.compile(r"[+-]?[0-9]{1,3}(?:([., '])[0-9]{3})(?:\1[0-9]{3})*(?!\1)[.,][0-9]+")  # 1,127.464
UNIT_NAMES = {
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "um": r"(u|â?μ)m|microns?|micromet(er|re)s?",  # â is UTF-8 read as a code page
    "nm": r"nm|nanomet(er|re)s?",
    "angstrom": r"å|[aå]ngstr(o|ö|oe)ms?",
    "inch": r"in|inch(es)?",
}
LOOK_ALIKES = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "‘": "'", "’": "'", "\u00a0": " "})
INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a\x00")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the name.")
    if path.stat().st_size > limit:
        raise InputError(f"{path}: it is past the limit of {limit:,} bytes for text. Name another file.")
    note(path)
    return decode(path.read_bytes())


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # keys and numbers are the same in every code page
    return "\n".join(text.translate(INVISIBLE).translate(LOOK_ALIKES).splitlines())


def to_number(word: str) -> float | None:
    """The finite number that a word spells, with a decimal point or comma, or None."""
    word = unicodedata.normalize("NFKC", word).strip().strip("\"'").removesuffix("°").strip()
    if grouped := GROUPED.fullmatch(word):
        word = word.replace(grouped[1], "")
    if not NUMBER.fullmatch(word):
        return None
    number = float(word.replace(",", "."))
    return number if math.isfinite(number) else None


def angle_unit(word: str) -> str | None:
    """The unit that a label like 'deg' or 'Angle (rad)' names."""
    if re.search(r"(?<![a-z])rad(ians?|s)?(?![a-z])", word.lower()):
        return "radians"
    return "degrees" if re.search(r"(?<![a-z])deg(rees?|s)?(?![a-z])|°", word.lower()) else None


def length_unit(word: str) -> str | None:
    """Our name for the unit of length that a word names."""
    word = unicodedata.normalize("NFKC", word).strip().lower()
    return next((unit for unit, names in UNIT_NAMES.items() if re.fullmatch(names, word)), None)


def millimetres(unit: str) -> float | None:
    """How many there are in a unit of length."""
    return MILLIMETRES.get(length_unit(unit) or "")


def stated_folder(description: Path, name: str) -> Path:
    """A folder that a file from Windows names. Only its end may still hold: it is sought beside the file."""
    parts = [part for part in PureWindowsPath(name).parts if not PureWindowsPath(part).anchor]
    for start in range(len(parts)):
        with suppress(OSError):  # a name too long for this system
            if (path := description.parent.joinpath(*parts[start:])).is_dir():
                return path
    return description.parent


class Parameters:
    """A file of `Key=value` lines. Keys ignore case, and sections unless asked for as 'Section/Key'."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, section = path, ""
        self._values: dict[str, list[str]] = {}
        for line in text.splitlines():
            key, equals, value = line.partition("=")
            key = key.strip().lower()
            if equals:
                for name in (key, f"{section}/{key}"):
                    self._values.setdefault(name, []).append(value.strip().strip('"'))
            elif key.startswith("["):
                section = key.strip("[] ")

    def __contains__(self, key: str) -> bool:
        return bool(self.text(key))

    def text(self, key: str) -> str:
        return self._values.get(key.lower(), [""])[0]

    def number(self, key: str) -> float:
        if key not in self:
            raise InputError(f"{self.path}: it gives no {key}. Add a line '{key.split('/')[-1]}=...'.")
        found = {to_number(re.split(r"\s[#;%]", value)[0]) for value in self._values[key.lower()]}
        if len(found) > 1:
            raise InputError(f"{self.path}: it gives {key} more than once, with different values. Keep one.")
        if (number := found.pop()) is None:
            raise InputError(f"{self.path}: {key} is '{self.text(key)[:40]}'. Give a number alone.")
        return number

    def optional(self, key: str) -> float:
        """The number, or zero where the file gives none."""
        return self.number(key) if key in self else 0.0

    def length(self, key: str) -> float:
        if not 1e-12 < (number := self.number(key)) < 1e12:
            raise InputError(f"{self.path}: {key} is {number:g}. Give a length above zero.")
        return number

    def count(self, key: str, limit: int) -> int:
        number = self.number(key)
        if not number.is_integer() or not 1 <= number <= limit:
            raise InputError(
                f"{self.path}: {key} is {number:g}. Give a whole number, 1 to the limit of {limit:,}."
            )
        return int(number)
