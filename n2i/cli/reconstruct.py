"""`n2i reconstruct`: better images from one noisy scan, with no reference."""

import argparse

from n2i.cli.console import Console
from n2i.cli.flags import add_flags, add_scan_flags
from n2i.errors import Interrupted
from n2i.files import user_path
from n2i.scans.settings import ScanSettings
from n2i.volumes.options import Options


def run(argv: list[str]) -> None:
    args = vars(_parser().parse_args(argv))
    Options.of(args), ScanSettings.of(args)  # they refuse before the imports
    from n2i.passes.heap import keep_freed_memory
    from n2i.volumes.scan import reconstruct_scan

    keep_freed_memory()
    try:
        with Console() as console:
            reconstruct_scan(args.pop("scan"), progress=console, **args)
    except Interrupted as stop:
        raise Interrupted(
            f"{stop.message} Run the command again, without --overwrite, to go on.", stop.signal
        ) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "n2i reconstruct",
        description="Read a scan, calibrate it, train on the scan itself, and write its slices and a report.",
        epilog="example: n2i reconstruct tooth.h5 --out out/tooth --minutes 5",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("scan", help="a file or folder; `n2i inspect` shows how it is read")
    add("--out", type=user_path, required=True, metavar="DIR", help="the folder to write")
    add_flags(parser, Options)
    add_scan_flags(parser)
    return parser
