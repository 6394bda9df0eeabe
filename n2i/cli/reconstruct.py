"""`n2i reconstruct`: better images from one noisy scan, with no reference."""

import argparse

from n2i.cli.console import Console
from n2i.cli.flags import add_flags, parse
from n2i.cli.main import command_parser
from n2i.errors import Interrupted
from n2i.files import user_path
from n2i.scans.settings import ScanSettings
from n2i.volumes.options import Options

SUMMARY = """Read a scan, calibrate it, train on the scan itself, and write its slices and a report.
What no flag says is read from the files or measured: `n2i inspect` shows it."""
EXAMPLES = """examples:
  n2i reconstruct tooth.h5 --out out/tooth --minutes 5
  n2i reconstruct day/*.h5 --out out/day --like out/tooth --dtype uint16 --box auto"""
MOST_NEEDED = ("method", "minutes", "slices", "geometry")


def run(argv: list[str]) -> None:
    args = parse(_parser(), argv)
    Options.of(args), ScanSettings.of(args)  # they refuse before the imports
    from n2i.passes.heap import keep_freed_memory
    from n2i.volumes.scan import reconstruct_scan

    keep_freed_memory()
    scans = args.pop("scan")
    try:
        with Console() as console:
            reconstruct_scan(scans if scans[1:] else scans[0], progress=console, **args)
    except Interrupted as stop:
        raise Interrupted(
            f"{stop.message} Run the command again, without --overwrite, to go on.", stop.signal
        ) from None


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("reconstruct", SUMMARY, EXAMPLES)
    parser.usage = "n2i reconstruct SCAN [SCAN ...] --out DIR [options]"
    first = parser.add_argument_group("what most runs need")
    first.add_argument(
        "scan",
        nargs="+",
        metavar="SCAN",
        help="A file or folder. Several, or a folder of scans, are a batch.",
    )
    first.add_argument("--out", type=user_path, required=True, metavar="DIR", help="The folder to write.")
    for settings in (Options, ScanSettings):
        add_flags(parser, settings, dict.fromkeys(MOST_NEEDED, first))
    return parser
