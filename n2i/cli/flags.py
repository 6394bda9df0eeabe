"""A flag for each declared setting."""

import argparse
from contextlib import suppress
from typing import Any

from n2i.scans.settings import ScanSettings
from n2i.settings import Setting, Settings


def add_flags(parser: argparse.ArgumentParser, settings: type[Settings], into: Any = None) -> None:
    """Only the flags that are given reach the parsed arguments, where `settings.among` finds them."""
    groups: dict[str | None, Any] = {None: into or parser}
    for one in settings.declared().values():
        if one.group not in groups:
            groups[one.group] = parser.add_argument_group(one.group)
        default = "" if one.default is None or one.default is False else f" Default: {one.default}."
        flags = [f"--{name}" for name in (one.name, one.alias) if name]
        help = (one.help + default).replace("%", "%%")
        groups[one.group].add_argument(*flags, default=argparse.SUPPRESS, help=help, **_parsing(one))


def add_scan_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the scan", "What is not given is read or guessed.")
    add_flags(parser, ScanSettings, group)


def _parsing(one: Setting) -> dict[str, Any]:
    if bool in one.kinds:
        return {"action": "store_true" if one.default is False else argparse.BooleanOptionalAction}
    if one.choices:
        return {"choices": one.choices}
    is_whole = int in one.kinds and str not in one.kinds
    return {"metavar": one.metavar, "type": _number if float in one.kinds else int if is_whole else str}


def _number(text: str) -> float | str:
    """A word is left to the setting's check."""
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return text
