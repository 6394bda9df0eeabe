"""n2i doctor: what this machine has, and whether the projector works on it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from n2i.cli.main import command_parser
from n2i.errors import InputError

if TYPE_CHECKING:
    from n2i.evaluation.doctor import BackendTrial

SUMMARY = """Print the versions, the devices and the back end chosen for each.
Check and time every back end. Paste all of it when you report a problem."""
EXAMPLE = """example:
  n2i doctor > doctor.txt"""
COLUMNS = ("<10", "<14", "<14", ">6", ">12", ">12", ">12", ">10")
HEADER = ("beam", "back end", "self-check", "size", "forward", "transpose", "FBP", "error")
LEGEND = (
    "Errors are relative: the self-check's to plain torch in float64, the last to numba. ASTRA has another\n"
    "ray model. A scan has `size` pixels across, columns, views and rows, and grows while calls stay short."
)


def run(argv: list[str]) -> None:
    parser = command_parser("doctor", SUMMARY, EXAMPLE)
    parser.add_argument("--quick", action="store_true", help="check the back ends, but do not time them")
    timed = not parser.parse_args(argv).quick

    from n2i.evaluation import doctor

    for name, value in doctor.versions().items():
        print(f"{name:<22}{value}")
    failed: dict[str, object] = {}
    for device, description in doctor.devices().items():
        print(f"\n{device}: {description}\n{_line(HEADER if timed else HEADER[:3])}", flush=True)
        for trial in doctor.trials(device, timed):
            print(_row(trial), flush=True)
            if trial.outcome.fault:
                failed[f"{trial.backend} on {device}"] = None
        chosen = doctor.chosen(device)
        print(f"  'auto' takes {', '.join(f'{name} for a {beam} beam' for beam, name in chosen.items())}.")
        if device.type != "cpu" and "numba" in chosen.values():
            print("  With numba, the CPU traces the rays and only the network runs on this device.")
    if timed:
        print(f"\n{LEGEND}")
    if failed:
        raise InputError(f"These failed: {', '.join(failed)}. Use another back end, and report the above.")


def _row(trial: "BackendTrial") -> str:
    (error, fault), timing = trial.outcome, trial.timing
    verdict = ("FAILED" if fault else "ok") + ("" if math.isnan(error) else f" {error:.0e}")
    cells = [trial.beam, trial.backend, verdict]
    if timing:
        times = (f"{1000 * seconds:.2f} ms" for seconds in timing.seconds.values())
        cells += [str(timing.size), *times, f"{timing.error:.0e}"]
    return _line(cells) + (f"\n    {fault}" if fault else "")


def _line(cells: Sequence[str]) -> str:
    return "  " + "".join(map(format, cells, COLUMNS)).rstrip()
