"""Experiment files: finding them by name, and reading them."""

import codecs
from pathlib import Path
from typing import Any

import yaml

from n2i.errors import InputError, did_you_mean
from n2i.files import user_path

PACKAGE = Path(__file__).parent.parent
EXPERIMENTS = next(
    path for path in (PACKAGE / "experiments", PACKAGE.parent / "experiments") if path.is_dir()
)
MAX_CONFIG_BYTES = 2**20


def find_config(name: str) -> Path:
    """A file, or a shipped experiment by its name."""
    shipped = {path.stem: path for path in EXPERIMENTS.glob("*.yaml")}
    path = user_path(name)
    if path.is_file():
        return path
    if path.parent in (Path(), Path("experiments")) and path.stem in shipped:
        return shipped[path.stem]
    raise InputError(
        f"--config {name}: there is no such file or experiment. {did_you_mean(path.stem, shipped)}"
    )


def read_config(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(MAX_CONFIG_BYTES + 1)
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        config = yaml.safe_load(text) if len(raw) <= MAX_CONFIG_BYTES else None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: it is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path}: it is not valid YAML. Correct it here:\n{error}") from error
    sections = ("model", "data", "trainer")
    if not isinstance(config, dict) or not all(isinstance(config.get(key), dict | None) for key in sections):
        raise InputError(f"{path}: it is not an experiment. Write the sections model:, data: and trainer:.")
    return {key: value for key, value in config.items() if value is not None or key not in sections}
