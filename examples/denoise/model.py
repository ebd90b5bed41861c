"""Transform, mask or shrink, and invert: trained on the waveform."""

from typing import Literal

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import default_collate

from torchcwt import CWT, ICWT, Morlet, Shrinkage

from ..common.training import one_cycle
from . import baseline
from .data import SAMPLE_RATE

STRIDE = 4  # Samples per frame of the mask.


class MaskNetwork(nn.Module):
    """Complex (batch, rows, frames) to a real mask of the same shape, by dilated convolutions."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(3 * rows, channels, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.GroupNorm(1, channels),
                nn.GELU(),
                nn.Conv1d(channels, channels, 5, padding="same", dilation=dilation),
            )
            for dilation in (1, 2, 4, 8, 16, 32)
        )
        self.last = nn.Conv1d(channels, rows, 1)

    def forward(self, c: Tensor) -> Tensor:
        size = c.abs() + 1e-3
        root = c * size.rsqrt()
        features = torch.cat([size.log() / 2 + 1, root.real, root.imag], 1)
        hidden = self.first(features.to(self.first.weight.dtype))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return 2 * self.last(hidden).to(size.dtype).sigmoid()


class WaveletMask(nn.Module):
    def __init__(self, cwt: CWT, channels: int) -> None:
        super().__init__()
        self.cwt, self.icwt = cwt, ICWT(cwt)
        self.network = MaskNetwork(len(cwt.frequencies) + 2, channels)

    def forward(self, x: Tensor) -> Tensor:
        c = self.cwt(x)
        mask = self.network(c[..., STRIDE // 2 :: STRIDE])
        return self.icwt(c * F.interpolate(mask, c.shape[-1], mode="linear"))


class FourierMask(nn.Module):
    def __init__(self, window: int, channels: int) -> None:
        super().__init__()
        self.size, self.network = window, MaskNetwork(window // 2 + 1, channels)

    def forward(self, x: Tensor) -> Tensor:
        window = torch.hann_window(self.size, device=x.device, dtype=x.dtype) * 4 / self.size
        c = torch.stft(x, self.size, STRIDE, window=window, return_complex=True)
        return torch.istft(
            c * self.network(c), self.size, STRIDE, window=window, length=x.shape[-1]
        )


def snr(estimate: Tensor, clean: Tensor) -> Tensor:
    """The mean over the windows of their signal-to-noise ratio in decibels."""
    return 10 * (clean.square().sum(-1) / (estimate - clean).square().sum(-1)).log10().mean()


class Denoiser(lightning.LightningModule):
    """Takes noisy ECG (batch, samples) at 360 Hz, in any unit, and returns it cleaned.

    Args:
        method: A network's mask on the CWT, shrinkage of the CWT, or that network on an STFT.
        omega0: The Morlet wavelet's shape. A small one is short, like a QRS complex.
        n_scales: Wavelet rows.
        stft_window: The STFT's window, in samples.
        channels: The network's width.
        learning_rate: The network's peak rate. Thresholds learn 20 times as fast.
    """

    def __init__(
        self,
        method: Literal["mask", "shrinkage", "stft"] = "mask",
        omega0: float = 2.0,
        n_scales: int = 20,
        stft_window: int = 256,
        channels: int = 48,
        learning_rate: float = 5e-3,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        cwt = CWT(Morlet(omega0), sample_rate=SAMPLE_RATE, f_min=0.7, f_max=60, n_scales=n_scales)
        self.model: nn.Module
        if method == "mask":
            self.model = WaveletMask(cwt, channels)
        elif method == "stft":
            self.model = FourierMask(stft_window, channels)
        else:
            self.model = nn.Sequential(cwt, Shrinkage(cwt, noise=0.3), ICWT(cwt))

    def forward(self, noisy: Tensor) -> Tensor:
        noisy = noisy.to(torch.promote_types(noisy.dtype, torch.float32))
        size = noisy.std(-1, keepdim=True).clamp(min=1e-20)
        return size * self.model((noisy - noisy.mean(-1, keepdim=True)) / size)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        score = snr(self(batch[0]), batch[1])
        self.log("snr", score, prog_bar=True)
        return -score

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self.log("val_snr", snr(self(batch[0]), batch[1]), prog_bar=True, sync_dist=True)

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        windows = data.mixtures("train", min(data.epoch_size, 200), seed=0)
        noisy, clean = default_collate([windows[i] for i in range(len(windows))])
        self.baseline = baseline.tune(noisy.numpy(), clean.numpy())
        self.print(f"baseline: {self.baseline}")

    def test_step(self, batch: tuple[Tensor, Tensor]) -> None:
        noisy, clean = batch
        dwt = torch.from_numpy(self.baseline(noisy.float().cpu().numpy())).to(noisy)
        for name, estimate in ("test", self(noisy)), ("input", noisy), ("dwt", dwt):
            self.log(f"{name}_snr", snr(estimate, clean), sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        shrinking, rate = self.hparams["method"] == "shrinkage", self.hparams["learning_rate"]
        settings = {"lr": 20 * rate, "weight_decay": 0} if shrinking else {"lr": rate}
        return one_cycle(self.trainer, [{"params": list(self.parameters()), **settings}])
