"""n2i download: fetch public data."""

import argparse
import re
import shlex
from pathlib import Path

from n2i.cli.main import command_parser
from n2i.files import user_path

SUMMARY = "Fetch slices of the 42 CWI walnuts (21 GB in all). Run it again to go on after a stop."
EXAMPLE = """examples:
  n2i download walnuts --every 25                      21 slices of each walnut, 0.9 GB
  n2i download walnuts --walnuts 1-4 8 24              all slices of six walnuts, 3 GB
  n2i download walnuts --walnuts 1 --projections 2     with the measured scan of the middle orbit"""


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)

    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

    from n2i.data.sources.download import ORBITS, WALNUTS, ZENODO, download_walnuts

    columns = BarColumn(), DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn()
    with Progress("{task.description}", *columns) as progress:
        tally = download_walnuts(
            arguments.out,
            [walnut for group in arguments.walnuts for walnut in group] or WALNUTS,
            every=arguments.every,
            orbits=() if arguments.projections is None else arguments.projections or ORBITS,
            url=ZENODO if arguments.url is None else arguments.url,
            progress=progress,
        )
    print(f"{arguments.out}: fetched {tally.fetched} files; {tally.present} were there already.")
    print("The data are by Der Sarkissian et al., Sci. Data 6, 215 (2019), under CC BY 4.0.")
    print(f"Train on them with: n2i fit --config lpd_min --data.source {shlex.quote(str(arguments.out))}")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("download", SUMMARY, EXAMPLE)
    add = parser.add_argument
    add("dataset", choices=["walnuts"])
    add("--walnuts", nargs="+", type=_numbers, default=[], metavar="N", help="such as 1-4 8 (default: all)")
    add("--every", type=int, default=1, metavar="N", help="take every N-th of the 501 slices (default: 1)")
    add(
        "--projections",
        nargs="*",
        type=int,
        metavar="ORBIT",
        help="also fetch the measured projections of orbits 1, 2 and 3, or of those named (1.8 GB each)",
    )
    add("--out", type=user_path, default=Path("data/walnuts"), metavar="DIR", help="default: %(default)s")
    add("--url", metavar="BASE", help="a mirror that serves BASE/records/<id>/files/Walnut<N>.zip")
    return parser


def _numbers(text: str) -> list[int]:
    """'1-3,8' is [1, 2, 3, 8]."""
    numbers: list[int] = []
    for piece in text.strip(",").split(","):
        match = re.fullmatch(r"(\d{1,3})(?:-(\d{1,3}))?", piece.strip())
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise argparse.ArgumentTypeError(f"'{piece}' is neither a walnut's number nor a range like 1-8")
        numbers += span
    return numbers
