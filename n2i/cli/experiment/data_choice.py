"""Which DataModule an experiment has, where that is not the one that its `data:` keys were written for."""

import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from inspect import isclass
from typing import TYPE_CHECKING, Any

import yaml
from lightning.pytorch import LightningDataModule

from n2i.data.measured import scans_at
from n2i.errors import InputError
from n2i.training.loading import is_plain

if TYPE_CHECKING:
    from n2i.cli.experiment.layers import Layers

OF_OWN_DATA = ("module", "split", "test_on")
OF_VOLUMES = ("patch", "size", "scans", "lifetime", "sparse", "seed", "blur")
FORMER_VIEWS = 512  # the default once, which stored settings list though a measured scan ignored it


def choose_data(layers: "Layers", command: str, trust: bool) -> None:
    """Leave in the layers only the keys that the DataModule takes, under the names that it has for them."""
    layers.flags[:] = _joined(layers.flags)
    sections = [config.setdefault("data", {}) for config in layers.configs]
    for data in sections:
        if "class_path" in data:
            data["module"] = {key: data.pop(key) for key in ("class_path", "init_args") if key in data}
        if data.get("views") == FORMER_VIEWS and "detector_width" in data and "arc" not in data:
            data["views"] = None
    if name := _own_class(layers, trust):
        _keep_own(layers, name, trust)
        return
    for data in sections:
        data.pop("module", None)
    if command == "test" and layers.has("patch", "data") and _is_measured(layers):
        for data in sections:  # a volume network takes a benchmark's slices as any other does
            for key in OF_VOLUMES:
                data.pop(key, None)
        dropped = tuple(f"--data.{key}=" for key in OF_VOLUMES)
        layers.flags[:] = [flag for flag in layers.flags if not flag.startswith(dropped)]


def _joined(flags: list[str]) -> list[str]:
    """`--data.key value` as one word, and `--data CLASS` as the key `module`."""
    words: list[str] = []
    for word in flags:
        awaits = words and words[-1].split(".")[0] == "--data" and "=" not in words[-1]
        words.append(f"{words.pop()}={word}" if awaits and not word.startswith("--") else word)
    for i, (key, _, value) in enumerate(word.partition("=") for word in words):
        is_class = all(map(str.isidentifier, value.split("."))) and not value.endswith(
            (".yaml", ".yml", ".json")
        )
        if key == "--data.class_path" or (key == "--data" and is_class):
            words[i] = f"--data.module={value}"
    return words


def _flagged(layers: "Layers", key: str) -> str | None:
    prefix = f"--data.{key}="
    return next(
        (flag.removeprefix(prefix) for flag in reversed(layers.flags) if flag.startswith(prefix)), None
    )


def _class_of(data: Mapping[str, Any]) -> Any:
    spec = data.get("module")
    return spec.get("class_path") if isinstance(spec, Mapping) else spec


def _own_class(layers: "Layers", trust: bool) -> str | None:
    """The last that is named, unless the user has named a source since."""
    if name := _flagged(layers, "module"):
        return name
    own = [config for config in layers.configs if not any(config is each for each in layers.shipped)]
    for config in reversed(own):
        if not (name := _class_of(config["data"])):
            if "source" in config["data"]:
                return None
            continue
        if _flagged(layers, "source") and "source" not in _arguments(config["data"]):
            return None
        if layers.checkpoint and config is layers.configs[0] and not trust:
            raise _untrusted(layers, name)
        return str(name)
    return None


def _keep_own(layers: "Layers", name: str, trust: bool) -> None:
    _check_class(name)
    for config in layers.configs:
        kept = OF_OWN_DATA if _class_of(config["data"]) in (None, name) else OF_OWN_DATA[1:]
        config["data"] = {key: value for key, value in config["data"].items() if key in kept}
    if layers.checkpoint and not trust and not is_plain(layers.configs[0]["data"].get("module", {})):
        raise _untrusted(layers, f"{name} with arguments that may name more classes")
    flags = [flag for flag in layers.flags if not flag.startswith("--data.module=")]
    for i, flag in enumerate(flags):
        if flag.startswith("--data.") and flag[7:].split("=")[0].split(".")[0] not in OF_OWN_DATA:
            flags[i] = f"--data.module.{flag[7:]}"
    layers.flags[:] = [f"--data.module={name}", *flags]


def _arguments(data: Mapping[str, Any]) -> Any:
    spec = data.get("module")
    return spec.get("init_args") or {} if isinstance(spec, Mapping) else {}


def _untrusted(layers: "Layers", name: object) -> InputError:
    return InputError(
        f"{layers.checkpoint_path}: its data are {name}, which is not n2i's own, and that would run its "
        "code. If you trust the file, pass --trust. Or name the data: --data CLASS, or --data.source."
    )


def _check_class(name: str) -> None:
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"--data {name}: it cannot be imported ({error}). Give MODULE.CLASS, with the module's folder on "
            "PYTHONPATH. A folder of data is a --data.source."
        ) from error
    if not (isclass(kind) and issubclass(kind, LightningDataModule)):
        raise InputError(
            f"--data {name}: it is no DataModule. Make it a subclass of lightning.LightningDataModule."
        )


def _is_measured(layers: "Layers") -> bool:
    source = next(
        (each["data"]["source"] for each in reversed(layers.configs) if "source" in each["data"]), None
    )
    if text := _flagged(layers, "source"):
        source = text
        with suppress(yaml.YAMLError):
            source = yaml.safe_load(text) if text.startswith("[") else text
    return any(scans_at(str(one)) for one in (source if isinstance(source, list) else [source]) if one)
