"""A small classifier of spoken digits, behind a choice of three front ends."""

import math
from pathlib import Path
from typing import Literal

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchcwt import Morlet, Scalogram, plot

from ..common.training import one_cycle
from .data import SAMPLE_RATE

ROWS, HOP, F_MIN, F_MAX, FLOOR = 40, 128, 120.0, 3600.0, 1e-6


def scalogram(omega0: float, learned: bool) -> Scalogram:
    return Scalogram(
        Morlet(omega0),
        sample_rate=SAMPLE_RATE,
        f_min=F_MIN,
        f_max=F_MAX,
        n_scales=ROWS,
        hop_length=HOP,
        log=True,
        eps=FLOOR,
        boundary="periodic",  # The clips are padded with zeros already.
        learn=("scales", "shape") if learned else (),
    )


class LogMel(nn.Module):
    """The baseline front end, from (batch, T) to (batch, ROWS, T // HOP).

    It has the same number of rows, band, window, hop and level as the scalogram.
    """

    def __init__(self) -> None:
        super().__init__()
        mels = torch.linspace(math.log1p(F_MIN / 700), math.log1p(F_MAX / 700), ROWS)[:, None]
        bins = torch.log1p(torch.linspace(0, SAMPLE_RATE / 2, HOP + 1) / 700)
        self.triangles = nn.Buffer(
            (1 - (bins - mels).abs() / (mels[1] - mels[0])).relu(), persistent=False
        )
        self.window = nn.Buffer(torch.hann_window(2 * HOP) * 2 / HOP, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.stft(
            x.float(), 2 * HOP, HOP, window=self.window.float(), return_complex=True
        )
        return (self.triangles.float() @ spectrum[..., :-1].abs().square() + FLOOR).log()


class DigitClassifier(lightning.LightningModule):
    """Turns clips (batch, samples) of about one second into the logits (batch, 10) of the digits.

    Args:
        front_end: A fixed scalogram, a learned one, or the log-mel baseline.
        omega0: The Morlet wavelet's initial shape.
        channels: The network's width.
        learning_rate: The network's peak learning rate.
        filter_rate: The peak learning rate of the learned filters.
        frame_weight: The weight of the penalty that keeps learned rows from leaving gaps.
    """

    def __init__(
        self,
        front_end: Literal["fixed", "learned", "mel"] = "fixed",
        omega0: float = 12.0,
        channels: int = 64,
        learning_rate: float = 5e-3,
        filter_rate: float = 3e-3,
        frame_weight: float = 0.01,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.front_end = (
            LogMel() if front_end == "mel" else scalogram(omega0, front_end == "learned")
        )
        layers: list[nn.Module] = [nn.BatchNorm1d(ROWS)]
        for inputs, stride in (ROWS, 1), (channels, 2), (channels, 2), (channels, 1):
            convolution = nn.Conv1d(inputs, channels, 5, stride, padding=2, bias=False)
            layers += [convolution, nn.BatchNorm1d(channels), nn.ReLU()]
        head = nn.AdaptiveMaxPool1d(1), nn.Flatten(), nn.Dropout(0.2), nn.Linear(channels, 10)
        self.network = nn.Sequential(*layers, *head)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(self.front_end(x).to(self.dtype))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        loss = F.cross_entropy(self(batch[0]), batch[1], label_smoothing=0.1)
        self.log("loss", loss, prog_bar=True)
        if isinstance(self.front_end, Scalogram) and self.front_end.learn:
            loss = loss + self.hparams["frame_weight"] * self.front_end.frame_penalty()
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._score("val", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._score("test", *batch)

    def _score(self, split: str, x: Tensor, digits: Tensor) -> None:
        accuracy = (self(x).argmax(-1) == digits).float().mean()
        self.log(f"{split}_accuracy", 100 * accuracy, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        rates = self.hparams["learning_rate"], self.hparams["filter_rate"]
        network = {"params": list(self.network.parameters()), "lr": rates[0], "weight_decay": 0.05}
        filters = {"params": list(self.front_end.parameters()), "lr": rates[1], "weight_decay": 0}
        return one_cycle(self.trainer, [network, filters])

    def on_train_end(self) -> None:
        folder = self.trainer.log_dir  # Under DDP, every process must read this property.
        if self.hparams["front_end"] == "learned" and self.trainer.is_global_zero and folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
            self.filter_picture().savefig(Path(folder, "filters.png"), dpi=100)

    def filter_picture(self) -> Figure:
        """Draw the filter bank before and after training."""
        assert isinstance(self.front_end, Scalogram)
        figure = Figure(figsize=(9, 5.5), layout="constrained")
        banks = {"before": scalogram(self.hparams["omega0"], False), "after": self.front_end}
        for ax, (when, bank) in zip(figure.subplots(2), banks.items(), strict=True):
            plot.filter_bank(bank, ax=ax).set(title=f"{when} training", xlim=(80, SAMPLE_RATE / 2))
        return figure
