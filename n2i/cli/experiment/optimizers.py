"""`--optimizer` and `--lr_scheduler`, as LightningCLI takes them. Each also works without the other."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from lightning.pytorch.cli import instantiate_class

from n2i.errors import InputError
from n2i.training.learned import Learned


def override_optimizers(module: Learned, config: Mapping[str, Any]) -> None:
    if config.get("optimizer") or config.get("lr_scheduler"):
        module.configure_optimizers = partial(_configure, module, config)  # type: ignore[method-assign]
        try:
            module.configure_optimizers()
        except (TypeError, ValueError) as error:
            raise InputError(f"--optimizer or --lr_scheduler cannot be built: {error}") from error


def _configure(module: Learned, config: Mapping[str, Any]) -> Any:
    spec = config["optimizer"]
    optimizer = instantiate_class(module.parameters(), spec) if spec else module.make_optimizer()
    if not config["lr_scheduler"]:
        return optimizer
    scheduler = instantiate_class(optimizer, config["lr_scheduler"])
    stepping = {"interval": config["lr_scheduler_interval"], "monitor": getattr(scheduler, "monitor", None)}
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **stepping}}
