"""`n2i reproduce`: the paper's whole study, and one report."""

import argparse

from n2i.cli.console import Console
from n2i.cli.main import dispatch
from n2i.cli.sweep import SILENCE, add_worker_flags, announce
from n2i.files import user_path
from n2i.studies.budgets import BUDGETS
from n2i.studies.reproduce import run_study


def run(argv: list[str]) -> None:
    with Console(SILENCE) as console:
        if page := run_study(dispatch, **vars(_parser().parse_args(argv)), progress=console):
            announce(page)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "n2i reproduce",
        description="Run the paper's study and ours. Started again, it goes on where it stopped.",
        epilog="example: n2i reproduce --budget smoke --walnuts phantoms",
    )
    parser.add_argument("--budget", choices=BUDGETS, default="cpu", help="default: cpu")
    parser.add_argument(
        "--walnuts", help="a walnut folder, or any other --data.source; default: download them"
    )
    parser.add_argument("--runs", type=user_path, help="default: runs/BUDGET")
    parser.add_argument(
        "--scan", type=user_path, help="a measured scan to try the networks on; default: a walnut's own"
    )
    parser.add_argument("--only", nargs="+", metavar="PATTERN", help="just these runs, like 'studies/lpd*'")
    add_worker_flags(parser)
    return parser
