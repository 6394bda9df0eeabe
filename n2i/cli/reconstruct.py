"""`n2i reconstruct`: better images from one noisy scan, with no reference."""

import argparse
from pathlib import Path
from typing import get_args

from n2i.cli.console import Console
from n2i.cli.scan_options import add_scan_options, scan_options
from n2i.errors import Interrupted
from n2i.volumes.options import Accelerator, Format, MethodName, Network, Options


def run(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    options = vars(
        Options(**{name: getattr(args, name) for name in vars(Options())})
    )  # refuses before the imports
    from n2i.training.hardware import keep_freed_memory
    from n2i.volumes.scan import reconstruct_scan

    keep_freed_memory()
    try:
        with Console() as console:
            reconstruct_scan(args.scan, args.out, **options, progress=console, **scan_options(args))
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
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    add("--method", choices=get_args(MethodName), help="default: %(default)s")
    add("--network", choices=get_args(Network), help="of --method learned; default: chosen by the scan")
    add("--slices", help="like 148 or 100:200, numbered as the detector's rows; default: all")
    add("--minutes", type=float, help="to train for, at most; default: %(default)g")
    add("--weights", help="skip training, and use `general`, `walnut`, a checkpoint or an earlier --out")
    add("--trust", action="store_true", help="let --weights name classes outside n2i")
    add("--alpha", type=float, help="of --method tv; default: picked on held-out views")
    add(
        "--format", choices=get_args(Format), help="a TIFF for each slice (default), or a multiscale OME-Zarr"
    )
    add("--overwrite", action="store_true", help="replace an earlier result in --out")
    add("--seed", type=int, help="of training; default: %(default)s")
    add = parser.add_argument_group("hardware").add_argument
    add("--memory", metavar="GB", help="for each process, like 8 or 1500MB; default: %(default)g")
    add("--accelerator", choices=get_args(Accelerator), help="default: a GPU, if there is one")
    add("--threads", type=int, help="CPU threads of each process; default: its share")
    add("--devices", type=int, help="GPUs, or CPU processes, on each node; default: every GPU")
    add("--num_nodes", type=int, help="default: %(default)s")
    parser.set_defaults(**vars(Options()))
    add_scan_options(parser)
    return parser
