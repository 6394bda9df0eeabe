"""n2i dashboard: a W&B workspace for a folder of runs."""

from n2i.cli.console import Console
from n2i.cli.main import command_parser
from n2i.files import user_path

SUMMARY = """Build a Weights & Biases workspace for the runs in a folder: curves by method, the results,
and reconstructions beside their errors. Building it again updates the same view."""
EXAMPLE = """example:
  wandb login
  n2i dashboard runs/cpu"""


def run(argv: list[str]) -> None:
    parser = command_parser("dashboard", SUMMARY, EXAMPLE)
    add = parser.add_argument
    add("runs", type=user_path, metavar="RUNS", help="a folder of runs, a sweep's folder, or one run")
    add("--dry_run", action="store_true", help="say what it would show, and send nothing")
    arguments = parser.parse_args(argv)

    from n2i.studies.dashboard import build_dashboard

    with Console() as console:
        if url := build_dashboard(arguments.runs, dry_run=arguments.dry_run, progress=console):
            print(f"Dashboard: {url}")
