"""Which of the flags that were given have no effect on this scan or method."""

from collections.abc import Iterator, Mapping
from typing import Any

from n2i.scans import Scan
from n2i.scans.settings import ScanSettings
from n2i.volumes.options import BUILT_IN, Options


def unused_flags(given: Mapping[str, Any], options: Options, scan: Scan | None = None) -> list[str]:
    """A warning for each. A value that is the default asks for nothing."""
    defaults = {name: one.default for name, one in Options.declared().items()}
    reasons = [*_of_the_method(options), *(_of_the_scan(given, scan) if scan else ())]
    found = {name: reason for names, reason in reversed(reasons) for name in names.split()}
    return [
        f"--{'no-' * (value is False)}{name} has no effect, since {found[name]}."
        for name, value in given.items()
        if name in found and value != defaults.get(name)
    ]


def _of_the_method(options: Options) -> Iterator[tuple[str, str]]:
    if options.method in BUILT_IN and options.method != "learned":
        yield "minutes seed trust", f"--method {options.method} trains nothing"
    elif options.weights:
        yield "minutes seed", "the weights are given, and nothing is trained"
    elif options.method == "learned":
        yield "trust", "no --weights are given"
    if not options.fits:
        yield "share_training", "nothing is fitted to the scans"
    if options.method == "fbp":
        yield "with_fbp", "the result is the FBP"
    elif not options.with_fbp:
        yield "filter smooth", "it is for --method fbp and --with_fbp"
    if options.dtype == "float32":
        yield "window", "the values are stored as float32. Add --dtype uint16"


def _of_the_scan(given: Mapping[str, Any], scan: Scan) -> Iterator[tuple[str, str]]:
    used = scan.settings
    if not used["views_per_frame"]:
        yield "frame_step", "--views_per_frame is not given"
    if not used["paganin"]:
        yield "energy propagation pitch", "it is for phase retrieval, and --paganin is not given"
    if used["values"] == "line_integrals":
        yield "flats darks", "the scan holds line integrals"
    if len(scan.sinograms) * used["row_binning"] == 1:
        yield " ".join(name for name in ("roll", "source_row") if given.get(name)), "the scan has one row"
    for name, one in ScanSettings.declared().items():
        if given.get(name) is True and used[one.key or name] is False:
            yield name, "this scan offers nothing for it to work on"
