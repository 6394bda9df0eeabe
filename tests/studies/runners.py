"""In a module of its own, so that a worker process need import nothing else."""

import os
from pathlib import Path


def dies_or_scores(command, arguments):
    folder = Path(arguments[1].partition("=")[2])
    if folder.name == "dies":
        os._exit(137)
    (folder / "metrics.json").write_text('{"psnr": 30, "ssim": 1}')
