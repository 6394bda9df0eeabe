"""`n2i COMMAND`. Nothing heavy is imported before a command needs it."""

import argparse
import codecs
import io
import logging
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from importlib import import_module

from n2i import __version__
from n2i.errors import InputError, Interrupted, did_you_mean, explained
from n2i.process_state import collector_paused

COMMANDS = {
    "reconstruct": "make better images from one noisy scan, with no reference",
    "inspect": "say what a scan holds, and draw a preview",
    "export": "write a finished volume in another format, type or box",
    "fit": "train an experiment",
    "validate": "score it on the validation slices",
    "test": "score it on the test slices",
    "predict": "write its images",
    "download": "fetch the CWI walnuts",
    "shards": "list or clear the stored simulated scans",
    "sweep": "fit and test each combination of some settings, with several seeds",
    "reproduce": "run the paper's whole study",
    "report": "write one page for a folder of runs",
    "dashboard": "build a W&B workspace for a folder of runs",
    "doctor": "check and time the projector on this machine's devices",
}
LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict")
PLAIN = dict(
    zip(
        "→−–—≈≤≥×²³…·°½",
        ["->", "-", "-", "-", "~", "<=", ">=", "x", "^2", "^3", "...", "*", "deg", "1/2"],
        strict=True,
    )
)
CAUSES = {  # of errors that torch tells apart only by their text
    "allocate memory|out of memory": (
        "There is not enough memory. Use a smaller image or batch, or bin the scan."
    ),
    "Duplicate GPU detected": (
        "Two processes were given the same GPU. Start one for each GPU, or set the accelerator to cpu."
    ),
}
HELP = f"""usage: n2i COMMAND [options]

CT reconstruction that learns from noisy scans alone.

commands:
{chr(10).join(f"  {name:<13}{summary}" for name, summary in COMMANDS.items())}

example:
  n2i reconstruct scan.h5 --out out/scan

`n2i COMMAND --help` lists a command's options."""


def main(argv: Sequence[str] | None = None) -> None:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    _tolerate_consoles()
    try:
        dispatch(command, arguments)
    except InputError as error:
        sys.exit(f"n2i: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        sys.exit(1)
    except OSError as error:
        sys.exit(f"n2i: {explained(error)}")
    except Interrupted as stop:
        print(f"n2i: {stop.message}", file=sys.stderr)
        sys.exit(128 + stop.signal)
    except KeyboardInterrupt:
        sys.exit(130)
    except (MemoryError, RuntimeError) as error:
        text = "out of memory" if isinstance(error, MemoryError) else str(error)
        if not (causes := [cause for sign, cause in CAUSES.items() if re.search(sign, text)]):
            raise
        sys.exit(f"n2i: {causes[0]}")


def dispatch(command: str, arguments: list[str]) -> None:
    if command in ("-h", "--help"):
        return print(HELP)
    if command == "--version":
        return print(f"n2i {__version__}")
    if command not in COMMANDS:
        raise InputError(f"There is no command '{command}'. {did_you_mean(command, COMMANDS)}")
    _quieten_libraries()
    if command in LIGHTNING_COMMANDS:
        return _run_experiment(command, arguments)
    return import_module(f"n2i.cli.{command}").run(arguments)


def command_parser(command: str, description: str, examples: str) -> argparse.ArgumentParser:
    """Both texts keep their own lines."""
    raw = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(f"n2i {command}", None, description, examples, formatter_class=raw)


def _run_experiment(command: str, arguments: list[str]) -> None:
    from n2i.cli.experiment.help import EVERYTHING, page

    if {"-h", "--help"} & set(arguments):
        print(page(command, COMMANDS[command]))
        sys.exit(0)
    arguments = ["--help" if argument in EVERYTHING else argument for argument in arguments]
    with collector_paused():
        experiment = import_module("n2i.cli.experiment.command")
    experiment.run(command, arguments)


def _tolerate_consoles() -> None:
    """A console or a pipe may know few characters, as on Windows. It gets "alpha" for α, and no error."""
    codecs.register_error("n2i", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="n2i")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    spelling = name.split()[-1].lower() if name.startswith("GREEK SMALL") else ascii(character)[1:-1]
    return PLAIN.get(character, spelling), error.start + 1


def _quieten_libraries() -> None:
    """Their tips and deprecations are not the user's to act on. PYTHONWARNINGS=default shows the warnings."""
    if not sys.warnoptions:
        warnings.filterwarnings("ignore", module=r"(lightning|torch|wandb|jsonargparse|odl|pydantic|numba)")
        warnings.filterwarnings("once", ".*on the MPS backend and will fall back")  # that explains a slow run
    logging.disable(logging.INFO)


if __name__ == "__main__":
    main()
