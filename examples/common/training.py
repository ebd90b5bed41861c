"""The command line and the optimiser schedule of the training examples."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from .download import DownloadError
from .text import InputError


def main(model: type[lightning.LightningModule], data: type[lightning.LightningDataModule]) -> None:
    """Run Lightning's command line, and report bad input without a traceback."""
    try:
        LightningCLI(model, data, save_config_kwargs={"overwrite": True})
    except (DownloadError, InputError) as error:
        sys.exit(f"error: {error}")


def configured(
    model: Any, data: Any, name: str, options: list[str], **trainer: Any
) -> LightningCLI:
    """Build the example `name` from its config and command-line `options`, without running it."""
    sys.argv = sys.argv[:1]  # LightningCLI would warn that it has two sources of options.
    config = Path(__file__).parents[2] / "configs" / f"{name}.yaml"
    arguments = [f"--config={config}", *options]
    return LightningCLI(model, data, run=False, args=arguments, trainer_defaults=trainer)


def one_cycle(
    trainer: lightning.Trainer,
    groups: Iterable[dict[str, Any]],
    kind: Callable[..., torch.optim.Optimizer] = torch.optim.AdamW,
) -> OptimizerLRScheduler:
    """Return an optimiser and a schedule whose rates rise to each group's `lr` and fall to 0."""
    optimiser = kind([group for group in groups if group["params"]])
    steps = max(int(trainer.estimated_stepping_batches), 1)

    # Unlike OneCycleLR, this stores no length, so a run can be resumed for more epochs.
    def factor(step: int) -> float:
        return max(0.0, min((step + 1) / (0.1 * steps + 1), (steps - step) / (0.9 * steps)))

    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
