"""A run's choices: kept in settings.yaml, replayed by `--like`, and spelled out as a command."""

import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from n2i.errors import InputError
from n2i.files import user_path
from n2i.scans.formats import is_scan
from n2i.scans.settings import ScanSettings
from n2i.settings import Setting, plain
from n2i.volumes.options import Options, method_names
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.request import PATHS, as_plain

NOT_OF_THE_RESULT = ("like", "overwrite", "report", "share_training")
AXIS = ("center", "roll", "yaw", "source_row")
ORIENTATION = ("direction", "horizontal_axis", "align")
OF_ONE_SCAN = (*AXIS, "shifts", "entry", "time", "views", "skip_views", "slices")
# These two are replayed as they were used, whoever chose them. The others are replayed if they were given.
OF_THE_VOLUME = ("method", "filter", "smooth", "format", "dtype", "window", "mask", "with_fbp")
CORRECTIONS = ("zingers", "interpolate_flats", "flux_normalisation", "nonlinear", "stripes", "beam_hardening")
# Of a result that does not say what was given, these may have been guessed.
MAYBE_GUESSED = ("image_size", "values", "air", "angle_unit", "direction", "truncated")


def declared() -> dict[str, Setting]:
    return Options.declared() | ScanSettings.declared()


def checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, by their names and in the form that is stored."""
    given = Options.among(keywords) | ScanSettings.among(keywords)
    settings = declared()
    return {name: settings[name].checked(value) for name, value in given.items() if value is not None}


def recorded(given: Mapping[str, Any]) -> dict[str, Any]:
    """For settings.yaml: those that bear on the result, and differ from their defaults."""
    settings, kept = declared(), as_plain({name: plain(value) for name, value in given.items()})
    if "weights" in kept and user_path(kept["weights"]).exists():
        kept["weights"] = str(user_path(kept["weights"]).resolve())
    return {
        name: kept[name]
        for name, one in settings.items()
        if name in kept and kept[name] != one.default
        if one.group != "hardware" and name not in NOT_OF_THE_RESULT
    }


def used(stored: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those keywords, from a result's or a scan's settings."""
    settings = declared()
    return {name: stored.get(settings[name].key or name) for name in names}


def corrections(stored: Mapping[str, Any], method: object) -> dict[str, Any]:
    """The keywords that give another scan the same ones. Learning would undo a blur unless it is told."""
    return used(stored, CORRECTIONS) | {
        "deblur": stored.get("deblur") or (0.0 if method == "learned" else None)
    }


def fitted(result: Destination) -> dict[str, Any]:
    """The options that give another scan the method of a result, with nothing fitted anew."""
    stored = result.read()
    if stored["method"] == "learned":
        return {"weights": result.weights.resolve(), "network": "auto", "stages": stored.get("stages")}
    return {"alpha": stored["alpha"]} if stored["method"] == "tv" else {}


def replayed(given: Mapping[str, Any], scan: Path) -> dict[str, Any]:
    """The keywords for a scan: those given, over the choices of the result that `like` names."""
    if "like" not in given:
        return dict(given)
    result, settings = _finished(Destination(user_path(given["like"]))), declared()
    stored = result.read()
    unsure = used(stored, (name for name in ScanSettings.declared() if name not in MAYBE_GUESSED))
    recipe = stored.get("given", unsure) | used(stored, OF_THE_VOLUME) | fitted(result)
    recipe |= corrections(stored, stored["method"])
    recipe |= {name: _counterpart(name, recipe.get(name), Path(stored["scan"]), scan) for name in PATHS}
    implied = (settings[name].method for name in given if given[name] != settings[name].default)
    method = given.get("method") or next(filter(None, implied), recipe["method"])
    if "method" not in given and method not in method_names():
        raise InputError(f"{result.folder} was made by code of its own. To run that, add --method {method}.")

    dropped = {*OF_ONE_SCAN, "trust", "minutes", "seed", *["box"] * (recipe.get("box") != "auto")}
    dropped |= {name for name, one in settings.items() if one.method not in (None, method)}
    network, is_staged = given.get("network", "auto"), bool(stored.get("stages_run"))
    is_other = (
        network not in ("auto", stored.get("network")) or bool(given.get("stages", is_staged)) != is_staged
    )
    if is_other or given.keys() & {"weights", "minutes", "seed"}:
        dropped |= {"weights", "stages"}
    kept = {name: value for name, value in recipe.items() if name in settings and name not in dropped}
    return checked(kept | {"method": method} | {name: given[name] for name in given if name != "like"})


def command(scan: Path, out: Path, given: Mapping[str, Any]) -> str:
    """Runs it again, into a folder beside `out`. What no flag can hold makes it a call in Python."""
    places, words = [str(scan.resolve()), f"{out.resolve()}_again"], []
    for name, value in (kept := recorded(given)).items():
        if isinstance(value, list) and name in ("window", "smooth", "beam_hardening"):
            value = ("," if name == "beam_hardening" else ":").join(map(str, value))
        if isinstance(value, dict | list):
            arguments = [*map(repr, places), *(f"{name}={value!r}" for name, value in kept.items())]
            return f"n2i.reconstruct_scan({', '.join(arguments)})"
        words += [f"--{'no-' * (not value)}{name}"] if isinstance(value, bool) else [f"--{name}", str(value)]
    return shlex.join(["n2i", "reconstruct", places[0], "--out", places[1], *words])


def _finished(result: Destination) -> Destination:
    """The result itself or, of a batch, its first finished scan."""
    leaves = [leaf for leaf in result.leaves() if leaf.read().get("finished")]
    if not leaves:
        raise InputError(
            f"--like {result.folder}: it holds no finished reconstruction. Name the --out of an earlier run."
        )
    return leaves[0]


def _counterpart(name: str, given: Any, earlier: Path, scan: Path) -> Any:
    """A file that lay with the earlier scan belongs to that scan, so this scan's own takes its place."""
    homes = [path if path.is_dir() else path.parent for path in (earlier, scan.absolute())]
    if not isinstance(given, str) or not (path := Path(os.path.realpath(given))).is_relative_to(homes[0]):
        return given
    own = path.relative_to(homes[0])
    if (homes[1] / own).exists() or any(homes[1].glob(own.as_posix())):
        return str(homes[1] / own)
    return given if name == "geometry" and not is_scan(scan) else None
