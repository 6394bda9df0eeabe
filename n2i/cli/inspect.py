"""`n2i inspect`: what was read, measured and assumed of a scan, with a preview."""

import argparse
import shutil
import textwrap
import time
from dataclasses import replace
from pathlib import Path

from n2i.cli.console import Console
from n2i.cli.flags import add_flags, parse, varied
from n2i.cli.main import command_parser
from n2i.errors import InputError
from n2i.files import user_path
from n2i.limits import GB
from n2i.scans.settings import ScanSettings
from n2i.volumes.options import OF_ONE_SLICE, Options

SUMMARY = "Say what is read, measured and assumed of a scan, draw it, and estimate the cost of a run."
HARDWARE = ("memory", "threads")  # the options that the estimates follow
OF_THE_SHEET = (*OF_ONE_SLICE, "box", "like")
EXAMPLES = """examples:
  n2i inspect tooth.h5
  n2i inspect projections/ --geometry geometry.yaml --center 1012.5 --out preview.png
  n2i inspect tooth.h5 --vary center=294,295,296,297"""


def run(argv: list[str]) -> None:
    args = argparse.Namespace(**parse(_parser(), argv))
    if args.out and args.out.suffix.lower() != ".png":
        raise InputError(f"--out {args.out}: the preview is a PNG. Give a name that ends in .png.")
    with Console() as console:
        console.say(str(args.scan))
        if args.vary:
            return _vary(args, console)
        for name in vars(args).keys() & OF_THE_SHEET:
            console.warn(f"--{name} has no effect without --vary.")
        _inspect(args, console)


def _vary(args: argparse.Namespace, console: Console) -> None:
    vary = dict(varied(text, ScanSettings, Options) for text in args.vary)
    from n2i.volumes.varying import contact_sheet

    out = args.out or Path(f"{args.scan.resolve().stem}_{next(iter(vary))}.png")
    keywords = ScanSettings.among(vars(args)) | Options.among(vars(args))
    contact_sheet(args.scan, vary, out, progress=console, **keywords)
    console.say(f"Contact sheet: {out}")


def _inspect(args: argparse.Namespace, console: Console) -> None:
    options = Options.of({key: value for key, value in vars(args).items() if key in HARDWARE})
    start = time.perf_counter()
    from n2i.scans import read_scan
    from n2i.volumes.estimate import estimates

    scan = read_scan(args.scan, **ScanSettings.among(vars(args)))
    opening = time.perf_counter() - start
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

    geometry = scan.stacked_geometry
    for warning in filter(None, [*scan.warnings, coverage_warning(geometry, rows)]):
        console.warn(warning)
    out = args.out or Path(f"{scan.path.resolve().stem}_preview.png")
    draw_preview(preview(scan, row), out)
    console.say(f"Preview of {'row' if geometry.planar_rows else 'slice'} {row}: {out}")

    from n2i.volumes.processes import Processes

    budget = Processes(replace(options, accelerator="cpu"), alone=True).budget()
    if found := estimates(scan, rows, budget, opening):
        hardware = f"--threads {budget.threads} --memory {budget.main / GB:.2g}"
        console.say(f"Estimates for `n2i reconstruct` on this CPU, with {hardware}:")
        for estimate in found:
            console.say(f"  {estimate}")
        console.say("  Without --weights, it also trains for up to --minutes.")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("inspect", SUMMARY, EXAMPLES)
    parser.add_argument("scan", metavar="SCAN", type=user_path, help="the scan's file or folder")
    parser.add_argument(
        "--out", metavar="PNG", type=user_path, help="the preview (default: ./SCAN_preview.png)"
    )
    parser.add_argument(
        "--slices", metavar="ROWS", help="draw the middle one of these, and estimate for them"
    )
    help = "draw one slice for each value of a flag below, such as center=29,30,31 or stripes=on,off"
    parser.add_argument("--vary", metavar="KEY=A,B,C", action="append", help=help)
    add_flags(parser, ScanSettings)
    add_flags(parser, Options, only=(*OF_THE_SHEET, *HARDWARE))
    return parser
