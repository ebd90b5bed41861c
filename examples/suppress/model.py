"""The loss and the optimiser that train a `NoiseSuppressor`, at several sample rates at once."""

from pathlib import Path
from typing import Literal

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchcwt import NoiseSuppressor
from torchcwt._suppressing.suppressor import positions_of

from ..common import files, training
from ..common.muon import Muon
from .data import Batch

# An error counts no further below the noise, or below the clean signal, than these shares.
_FLOOR_OF_NOISE, _FLOOR_OF_SIGNAL = 1e-2, 1e-4
# Loudness grows about as this power of the power. Far below a clip's mean of 1, nothing is heard.
_COMPRESSION, _INAUDIBLE = 0.2, 1e-6
_STFT_HOPS = 4  # The window of the STFT is this many hops long, which is 32 ms.


class _Stft(nn.Module):
    """Stands in for both wavelet layers. It returns the power, or with a mask the masked signal."""

    def __init__(self, hop: int) -> None:
        super().__init__()
        self.size, self.hop = _STFT_HOPS * hop, hop

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        window = torch.hann_window(self.size, device=x.device)
        frames = self.size, self.hop, self.size, window / window.sum()
        spectra = torch.stft(x, *frames, pad_mode="constant", return_complex=True).flip(1)
        if mask is None:
            return spectra.real.square() + spectra.imag.square()
        return torch.istft((spectra * mask).flip(1), *frames, length=x.shape[-1])


class Suppression(lightning.LightningModule):
    """At the end of each epoch, it writes the network's weights to `weights.npz` in the log folder.

    Args:
        pretrained: Whether to fine-tune the package's weights, rather than start from random ones.
        transform: "stft" puts the same network on a short-time Fourier transform, for comparison.
        learning_rate: The highest rate of the schedule.
        loudness_weight: The weight of the error of compressed magnitudes, which makes the quiet
            parts count as they do to a listener. The error of the waveform has the weight 1.
    """

    def __init__(
        self,
        pretrained: bool = False,
        transform: Literal["wavelets", "stft"] = "wavelets",
        learning_rate: float = 0.004,
        loudness_weight: float = 1.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = NoiseSuppressor(pretrained=pretrained).network
        self._by_rate: dict[int, tuple[NoiseSuppressor, nn.Module]] = {}

    def suppressor(self, rate: int) -> NoiseSuppressor:
        """Return the module for one sample rate. All of them share the network."""
        if rate not in self._by_rate:
            module = NoiseSuppressor(sample_rate=rate, pretrained=False)
            module.network, heard = self.network, module.scalogram
            if self.hparams["transform"] == "stft":
                stft = _Stft(module.hop_length)
                module.add_module("scalogram", stft)
                module.add_module("apply_mask", stft)
                bins = np.fft.rfftfreq(stft.size, 1 / rate)[::-1]
                module.positions = positions_of(bins.clip(min=bins[-2] / 2).tolist())
            self._by_rate[rate] = module.to(self.device), heard
        return self._by_rate[rate][0]

    def training_step(self, batch: Batch) -> Tensor:
        return self._loss(batch, "train")

    def validation_step(self, batch: Batch) -> Tensor:
        return self._loss(batch, "val")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups = [{"params": [*self.parameters()], "lr": self.hparams["learning_rate"]}]
        return training.one_cycle(self.trainer, groups, Muon)

    def on_train_epoch_end(self) -> None:
        if (folder := self.trainer.log_dir) and self.trainer.is_global_zero:
            weights = {name: v.cpu().numpy() for name, v in self.network.state_dict().items()}
            with files.replacing(Path(folder, "weights.npz")) as path:
                np.savez(path, allow_pickle=False, **weights)

    def _loss(self, batch: Batch, stage: str) -> Tensor:
        clean, noise, rate = batch
        cleaned = self.suppressor(rate)(clean + noise)
        loudness = [
            (self._by_rate[rate][1](x) + _INAUDIBLE).pow(_COMPRESSION).flatten(1)
            for x in (cleaned, clean, clean + noise)
        ]
        waveform, heard = _error(cleaned, clean, clean + noise), _error(*loudness)
        for name, error in ("gain", waveform), ("loudness_gain", heard):
            self.log(
                f"{stage}_{name}",
                -error,
                prog_bar=True,
                batch_size=1,
                on_step=False,
                on_epoch=True,
                sync_dist=True,
            )
        return waveform + self.hparams["loudness_weight"] * heard


def _error(found: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
    """Return the mean error of `found` (batch, n) in decibels, relative to that of `noisy`."""
    error, noise, signal = (x.square().mean(1) for x in (found - clean, noisy - clean, clean))
    floor = _FLOOR_OF_NOISE * noise + _FLOOR_OF_SIGNAL * signal + 1e-12
    return 10 * ((error + floor) / (noise + floor)).log10().mean()
