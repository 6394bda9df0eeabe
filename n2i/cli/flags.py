"""A flag for each declared setting."""

import argparse
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from n2i.errors import InputError
from n2i.settings import Setting, Settings

SWITCHES = (
    {"none": None} | dict.fromkeys(("on", "true", "yes"), True) | dict.fromkeys(("off", "false", "no"), False)
)
NEGATIVE, FLAG = re.compile(r"-[.,]?\d"), re.compile(r"^--(no[-_])?([\w-]+)")


def add_flags(
    parser: argparse.ArgumentParser,
    settings: type[Settings],
    moved: Mapping[str, Any] = {},
    only: Sequence[str] = (),
) -> None:
    """Only the flags that are given reach the parsed arguments, where `settings.among` finds them.

    Each stands in its own group, unless `moved` has another for it.
    """
    groups: dict[str | None, Any] = {None: parser}
    for one in (one for name, one in settings.declared().items() if name in only or not only):
        if one.group not in groups:
            groups[one.group] = parser.add_argument_group(one.group)
        default = "" if one.default is None or one.default is False else f" Default: {one.default}."
        flags = [f"--{name}" for name in (one.name, one.alias) if name]
        help, group = (one.help + default).replace("%", "%%"), moved.get(one.name, groups[one.group])
        group.add_argument(*flags, default=argparse.SUPPRESS, help=help, **_parsing(one))


def parse(parser: argparse.ArgumentParser, argv: Sequence[str]) -> dict[str, Any]:
    """Unlike argparse alone, it takes `--window -1:2`, and `--with-fbp` or `--no_report`."""
    words: list[str] = []
    for word in (
        FLAG.sub(lambda flag: f"--{'no-' * bool(flag[1])}{flag[2].replace('-', '_')}", w) for w in argv
    ):
        is_value = NEGATIVE.match(word) and words and re.fullmatch(r"--\w+", words[-1])
        words.append(f"{words.pop()}={word}" if is_value else word)
    return vars(parser.parse_args(words))


def varied(text: str, *settings: type[Settings]) -> tuple[str, list[Any]]:
    """The key and the values of `KEY=A,B,C`. Values that hold commas are parted by semicolons."""
    key, _, listed = (part.strip() for part in text.partition("="))
    if not listed:
        raise InputError(f"--vary {text}: give a setting and its values, like center=29,30,31.")
    key, words = (
        key.lstrip("-").replace("-", "_"),
        filter(None, map(str.strip, listed.split(";" if ";" in listed else ","))),
    )
    one = next(
        (one for cls in settings for one in cls.declared().values() if key in (one.name, one.alias)), None
    )
    convert = _parsing(one).get("type", str) if one else str

    def value(word: str) -> Any:
        if word.lower() == "none" or (one and bool in one.kinds):
            return SWITCHES.get(word.lower(), word)
        with suppress(ValueError):
            return convert(word)
        return word

    return key, [value(word) for word in words]


def _parsing(one: Setting) -> dict[str, Any]:
    if bool in one.kinds:
        is_plain = one.default is False and not one.decides  # --like may have switched the others on
        return {"action": "store_true" if is_plain else argparse.BooleanOptionalAction}
    if one.choices:
        return {"choices": one.choices}
    is_whole = int in one.kinds and str not in one.kinds
    return {"metavar": one.metavar, "type": _number if float in one.kinds else int if is_whole else str}


def _number(text: str) -> float | str:
    """A word is left to the setting's check."""
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return text
