"""The command line and the optimiser schedule of the training examples."""

import sys
from collections.abc import Iterable
from typing import Any

import lightning
import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from .download import DownloadError
from .tables import InputError


def main(model: type[lightning.LightningModule], data: type[lightning.LightningDataModule]) -> None:
    try:
        LightningCLI(model, data, save_config_kwargs={"overwrite": True})
    except (DownloadError, InputError) as error:
        sys.exit(f"error: {error}")


def one_cycle(trainer: lightning.Trainer, groups: Iterable[dict[str, Any]]) -> OptimizerLRScheduler:
    """AdamW, with each group's rate rising to its `lr` and falling to zero over the whole run."""
    optimiser = torch.optim.AdamW([group for group in groups if group["params"]])
    steps = max(int(trainer.estimated_stepping_batches), 1)

    # Unlike OneCycleLR, this stores no length, so a run can be resumed for more epochs.
    def factor(step: int) -> float:
        return max(0.0, min((step + 1) / (0.1 * steps + 1), (steps - step) / (0.9 * steps)))

    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
