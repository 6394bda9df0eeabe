"""n2i report: one page for a folder of runs."""

from n2i.cli.main import command_parser
from n2i.files import user_path

SUMMARY = """Compare the runs in a folder. Writes RUNS/report/index.html, results.csv,
and every table as Markdown, CSV and LaTeX in RUNS/report/tables/."""
EXAMPLE = """example:
  n2i test --config fbp --data.source phantoms
  n2i test --config tv --data.source phantoms
  n2i report runs"""


def run(argv: list[str]) -> None:
    parser = command_parser("report", SUMMARY, EXAMPLE)
    parser.add_argument("runs", type=user_path, metavar="RUNS", help="a folder of runs, or one run")
    runs = parser.parse_args(argv).runs

    from n2i.evaluation.results import main_runs
    from n2i.evaluation.stored import printable
    from n2i.report.study_page import write_report

    page, found = write_report(runs), main_runs(runs)
    width = max((len(entry.method) for entry in found), default=0)
    for entry in found:
        scores = entry.outdated or "not tested yet"
        if metrics := entry.metrics:
            truth = metrics["uses_ground_truth"]
            scores = f"{metrics['psnr']:6.2f} dB  SSIM {metrics['ssim']:.3f}"
            scores += f"  (uses ground truth {truth})" if truth else ""
        print(f"{entry.method:{width}}  {scores}")
    print(f"Report: {printable(page)}")
