"""Training beside another busy process."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.harness import Setup, table

STEPS = {"demo": 100, "general": 400}  # of each experiment
NEIGHBOURS = {"Alone": None, "Beside a busy process": 0, "Beside a niced one": 19}


def slowdown(setup: Setup) -> str:
    rows = []
    for config, steps in STEPS.items():
        rows.append([f"`{config}`, {steps} steps"])
        for niceness in NEIGHBOURS.values():
            with _busy(niceness):
                rows[-1].append(f"{_seconds(config, 2 if setup.quick else steps, setup.threads[0])} s")
    note = f"The time in training, on {setup.threads[0]} threads. The other process keeps one core busy."
    return table("On a shared machine", note, ["Experiment", *NEIGHBOURS], rows)


@contextmanager
def _busy(niceness: int | None) -> Iterator[None]:
    work = "pass" if niceness is None else f"import os\nos.nice({niceness})\nwhile True: pass"
    with subprocess.Popen([sys.executable, "-c", work]) as process:
        try:
            yield
        finally:
            process.kill()


def _seconds(config: str, steps: int, threads: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--config={config}", f"--trainer.max_steps={steps}", f"--trainer.default_root_dir={folder}"
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        log = subprocess.check_output(
            [sys.executable, "-m", "n2i", "fit", *flags], env=environment, text=True
        )
    return str(re.findall(r"^step +\d+ +(\d+) s", log, re.MULTILINE)[-1])
