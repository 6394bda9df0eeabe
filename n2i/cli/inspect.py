"""`n2i inspect`: what was read from a scan and what was guessed, with a preview."""

import argparse
import shutil
import textwrap
from pathlib import Path

from n2i.cli.console import Console
from n2i.cli.flags import add_flags
from n2i.cli.main import command_parser
from n2i.errors import InputError
from n2i.files import user_path
from n2i.scans.settings import ScanSettings

SUMMARY = "Say what is read from a scan and what is guessed, and draw it from three sides."
EXAMPLES = """examples:
  n2i inspect tooth.h5
  n2i inspect projections/ --geometry geometry.yaml --center 1012.5 --out preview.png"""


def run(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    if args.out and args.out.suffix.lower() != ".png":
        raise InputError(f"--out {args.out}: the preview is a PNG. Give a name that ends in .png.")
    with Console() as console:
        console.say(str(args.scan))
        _inspect(args, console)


def _inspect(args: argparse.Namespace, console: Console) -> None:
    from n2i.scans import read_scan

    scan = read_scan(args.scan, **ScanSettings.among(vars(args)))
    rows = scan.select(args.slices)
    row = rows[len(rows) // 2]
    width = max(60, shutil.get_terminal_size((110, 0)).columns)
    longest = max(len(step.name) for step in scan.steps)
    for step in scan.steps:
        label = f"  {step.name:<{longest + 1}} {step.origin:<8} "
        console.say(
            textwrap.fill(step.finding, width, initial_indent=label, subsequent_indent=" " * len(label))
        )

    from n2i.physics.coverage import coverage_warning
    from n2i.report.preview import draw_preview
    from n2i.volumes.preview import preview

    geometry = scan.volume_geometry.stacked(len(scan.sinograms))
    for warning in filter(None, [*scan.warnings, coverage_warning(geometry, rows)]):
        console.warn(warning)
    out = args.out or Path(f"{scan.path.resolve().stem}_preview.png")
    draw_preview(preview(scan, row), out)
    console.say(f"Preview of row {row}: {out}")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("inspect", SUMMARY, EXAMPLES)
    parser.add_argument("scan", metavar="SCAN", type=user_path, help="the scan's file or folder")
    parser.add_argument(
        "--out", metavar="PNG", type=user_path, help="the preview (default: ./SCAN_preview.png)"
    )
    parser.add_argument("--slices", metavar="ROWS", help="draw the middle one of these detector rows")
    add_flags(parser, ScanSettings)
    return parser
