"""One bar for the whole run on a terminal; a line at each validation in a log file."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


class RunProgress(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar: Progress | None = None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._show(f"Training, step {trainer.global_step}", module.progress())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if self.enabled and trainer.state.fn == "fit":
            line = f"step {trainer.global_step:>6}  {module.seconds:6.0f} s"
            psnr = f"  PSNR {module.summary['psnr']:.2f} dB" if "psnr" in module.summary else ""
            print(f"{line}  validation loss {module.summary['val_loss']:.6g}{psnr}", flush=True)

    def on_test_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._show("Testing", (batch_idx + 1) / trainer.num_test_batches[0])

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._show("Reconstructing", (batch_idx + 1) / trainer.num_predict_batches[0])

    def teardown(self, *_: Any, **__: Any) -> None:
        if self.bar:
            self.bar.stop()
        self.bar = None

    on_exception = teardown

    def _show(self, text: str, done: float) -> None:
        if not self.bar and self.enabled and (console := Console()).is_terminal:
            columns = (*Progress.get_default_columns(), TimeElapsedColumn())
            self.bar = Progress(*columns, console=console, transient=True, refresh_per_second=2)
            self.bar.add_task(text, total=1)
            self.bar.start()
        if self.bar:
            self.bar.update(self.bar.task_ids[0], description=text, completed=done)
