"""n2i sweep: fit and test each combination of some settings."""

import argparse
import re
import shlex
from pathlib import Path
from typing import Any

from n2i.cli.console import Console
from n2i.cli.main import command_parser, dispatch
from n2i.errors import InputError
from n2i.files import user_path

SILENCE = 120.0  # seconds between a log's signs of life, since a sweep may take days
SUMMARY = """Fit and test each combination of values, with each seed, and write DIR/report/.
Any flag of `n2i fit` goes to every run. Started again, it goes on where it stopped."""
EXAMPLE = """examples:
  n2i sweep --config unet_min --data.source phantoms --trainer.max_steps 200 \\
      --vary model.objective=Noise2Inverse,HeldOutViews --seeds 3 --out runs/objectives
  n2i sweep --vary ckpt_path=walnut,lpd_max --vary data.noise=0.025,0.05,0.1 --out runs/noise"""


def run(argv: list[str]) -> None:
    arguments, rest = _parser().parse_known_args(argv)
    vary: dict[str, list[str]] = {}
    for key, values in arguments.vary:
        vary.setdefault(key, []).extend(values)

    from n2i.studies.sweep import run_sweep

    own: dict[str, Any] = vars(arguments) | {"vary": vary, "settings": _settings(rest)}
    with Console(SILENCE) as console:
        if page := run_sweep(dispatch, **own, progress=console):
            announce(page)


def announce(page: Path) -> None:
    print(f"Report: {page}")
    print(f"For a W&B dashboard: n2i dashboard {shlex.quote(str(page.parent.parent))}")


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=int, metavar="N", help="runs at a time (default, or 0: one a GPU or core)")
    add("--in_process", action="store_true", help="do the runs in turn in this process, for a debugger")
    add("--dry_run", action="store_true", help="say what would run, and stop")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("sweep", SUMMARY, EXAMPLE)
    parser.allow_abbrev = False
    add = parser.add_argument
    add("-c", "--config", dest="configs", action="append", default=[], metavar="NAME", help="the experiment")
    add(
        "--vary",
        type=_axis,
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="a flag of `n2i fit`, or config, and its values; the first is the baseline. Repeat for a grid",
    )
    add("--seeds", type=int, default=1, metavar="N", help="runs of each combination (default: 1)")
    add("--out", type=user_path, default=Path("runs/sweep"), metavar="DIR", help="default: %(default)s")
    add_worker_flags(parser)
    return parser


def _axis(text: str) -> tuple[str, list[str]]:
    """A comma within brackets or braces belongs to its value."""
    key, _, listed = text.partition("=")
    values, depth = [""], 0
    for letter in listed:
        depth += (letter in "[{") - (letter in "]}")
        if letter == "," and not depth:
            values.append("")
        else:
            values[-1] += letter
    values = [value.strip() for value in values]
    if not (re.fullmatch(r"-*[\w.+]+", key) and all(values)) or depth:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form KEY=A,B, such as data.noise=0.05,0.1")
    return key.lstrip("-"), values


def _settings(words: list[str]) -> dict[str, str | None]:
    settings: dict[str, str | None] = {}
    key = None
    for word in words:
        if word.startswith("--"):
            key, has_value, value = word[2:].partition("=")
            if key.endswith("+") and key in settings:
                raise InputError(
                    f"--{key} is given twice, and a sweep takes each flag once. Give one list, such as "
                    f"--{key}='[A,B]', or put them in a file for a second --config."
                )
            settings[key] = value if has_value else None
        elif key and settings[key] is None:
            settings[key] = word
        else:
            raise InputError(f"'{word}' belongs to no flag. Write a list of values with no spaces: KEY=A,B.")
    return settings
