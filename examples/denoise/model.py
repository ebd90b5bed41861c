"""A denoiser that transforms, masks or shrinks, and inverts. Its loss is on the waveform."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torchcwt import CWT, ICWT, ApplyMask, Morlet, Shrinkage

from ..common.muon import Muon
from ..common.training import one_cycle
from . import baseline
from .data import SAMPLE_RATE, NoisyECG
from .networks import AttentionNetwork, MaskNetwork

STRIDE = 4  # The mask has one frame for this many samples.
_Network = Callable[[int, int], nn.Module]


class HoppedMask(nn.Module):
    """Masks signals (batch, T) in the wavelet domain, by a network that reads a CWT with a hop."""

    def __init__(self, cwt: CWT, network: nn.Module) -> None:
        super().__init__()
        self.cwt, self.apply_mask, self.network = cwt, ApplyMask(cwt), network
        # This tells its checkpoints from those of `WaveletMask`, whose weights have the same names.
        self.register_buffer("hop_length", torch.tensor(cwt.hop_length))

    def forward(self, x: Tensor) -> Tensor:
        return self.apply_mask(x, self.network(self.cwt(x)))


class WaveletMask(nn.Module):
    """Multiplies the full CWT of signals (batch, T) by a network's mask, and returns the inverse.

    Its frames lie half a stride later than those of `HoppedMask`, and are interpolated linearly.
    So the checkpoints that were trained with it need it to give the same output.
    """

    def __init__(self, cwt: CWT, channels: int, network: _Network = MaskNetwork) -> None:
        super().__init__()
        self.cwt, self.icwt = cwt, ICWT(cwt)
        self.network = network(len(cwt.frequencies) + 2, channels)

    def forward(self, x: Tensor) -> Tensor:
        c = self.cwt(x)
        mask = self.network(c[..., STRIDE // 2 :: STRIDE])
        stretch = partial(F.interpolate, size=c.shape[-1], mode="linear")
        if mask.is_complex():
            return self.icwt(c * torch.complex(stretch(mask.real), stretch(mask.imag)))
        return self.icwt(c * stretch(mask))


class FourierMask(nn.Module):
    """Multiplies the STFT of signals (batch, T) by a network's mask, and returns the inverse."""

    def __init__(self, window: int, channels: int, network: _Network = MaskNetwork) -> None:
        super().__init__()
        self.size, self.network = window, network(window // 2 + 1, channels)

    def forward(self, x: Tensor) -> Tensor:
        window = torch.hann_window(self.size, device=x.device, dtype=x.dtype) * 4 / self.size
        c = torch.stft(x, self.size, STRIDE, window=window, return_complex=True)
        return torch.istft(
            c * self.network(c), self.size, STRIDE, window=window, length=x.shape[-1]
        )


def snr(estimate: Tensor, clean: Tensor, ceiling: float | None = None) -> Tensor:
    """Return the mean signal-to-noise ratio in decibels of the windows `estimate` (..., T).

    With a `ceiling` in decibels, each window's ratio levels off smoothly there.
    """
    error = (estimate - clean).square().sum(-1) / clean.square().sum(-1)
    return -10 * (error + (0 if ceiling is None else 10 ** (-ceiling / 10))).log10().mean()


def tuned_baseline(data: NoisyECG) -> baseline.Thresholding:
    """Return the DWT thresholding that is best on some windows of the training records."""
    noisy, clean = data.mixtures("train", min(data.epoch_size, 200), seed=0).stacked()
    return baseline.tune(noisy.numpy(), clean.numpy())


class Denoiser(lightning.LightningModule):
    """Takes noisy ECG (batch, samples) at 360 Hz, in any unit, and returns it cleaned.

    Args:
        method: "mask" applies a network's mask to the CWT, "shrinkage" learns only a threshold for
            each row, and "stft" applies the network's mask to an STFT.
        omega0: The Morlet wavelet's shape. A small value makes it short, like a QRS complex.
        n_scales: The number of wavelet rows.
        stft_window: The length of the STFT's window, in samples.
        channels: The network's width.
        learning_rate: The network's peak learning rate. Thresholds learn 20 times as fast.
        ceiling: An SNR in decibels. Training gains little from a window that is better than this.
        either_sign: Whether to average over the signal and its negative outside training, so that
            swapping the electrodes changes only the sign of the result.
        network: "dilated" predicts a real mask by convolutions, and "attention" a complex one.
        muon: Whether to train the network by Muon, at three times the rate, instead of by AdamW.
    """

    def __init__(
        self,
        method: Literal["mask", "shrinkage", "stft"] = "mask",
        omega0: float = 2.0,
        n_scales: int = 20,
        stft_window: int = 256,
        channels: int = 48,
        learning_rate: float = 5e-3,
        ceiling: float | None = None,
        either_sign: bool = False,
        network: Literal["dilated", "attention"] = "dilated",
        muon: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.model: nn.Module
        kind = AttentionNetwork if network == "attention" else MaskNetwork
        if method == "mask":
            self.model = HoppedMask(self._cwt(STRIDE), kind(n_scales + 2, channels))
        elif method == "stft":
            self.model = FourierMask(stft_window, channels, kind)
        else:
            cwt = self._cwt(1)
            self.model = nn.Sequential(cwt, Shrinkage(cwt, noise=0.3), ICWT(cwt))

    def forward(self, noisy: Tensor) -> Tensor:
        noisy = noisy.to(torch.promote_types(noisy.dtype, torch.float32))
        size = noisy.std(-1, keepdim=True).clamp(min=1e-20)
        x = (noisy - noisy.mean(-1, keepdim=True)) / size
        if self.hparams["either_sign"] and not self.training:
            return size * (self.model(x) - self.model(-x)) / 2
        return size * self.model(x)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Return the loss for a `batch` of noisy and clean windows, each (batch, samples)."""
        score = snr(self(batch[0]), batch[1], self.hparams["ceiling"])
        self.log("snr", score, prog_bar=True)
        return -score

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self.log("val_snr", snr(self(batch[0]), batch[1]), prog_bar=True, sync_dist=True)

    def on_test_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self.baseline = tuned_baseline(data)
        self.print(f"baseline: {self.baseline}")

    def test_step(self, batch: tuple[Tensor, Tensor]) -> None:
        noisy, clean = batch
        dwt = torch.from_numpy(self.baseline(noisy.float().cpu().numpy())).to(noisy)
        for name, estimate in ("test", self(noisy)), ("input", noisy), ("dwt", dwt):
            self.log(f"{name}_snr", snr(estimate, clean), sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        shrinking, rate = self.hparams["method"] == "shrinkage", self.hparams["learning_rate"]
        if self.hparams["muon"] and not shrinking:
            return one_cycle(self.trainer, [{"params": [*self.parameters()], "lr": 3 * rate}], Muon)
        settings = {"lr": 20 * rate, "weight_decay": 0} if shrinking else {"lr": rate}
        return one_cycle(self.trainer, [{"params": list(self.parameters()), **settings}])

    def _cwt(self, hop_length: int) -> CWT:
        wavelet, n_scales = Morlet(self.hparams["omega0"]), self.hparams["n_scales"]
        rows = {"sample_rate": SAMPLE_RATE, "f_min": 0.7, "f_max": 60, "n_scales": n_scales}
        return CWT(wavelet, hop_length=hop_length, **rows)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Put the network into the kind of mask model that the weights were trained in."""
        hopped = f"{prefix}model.hop_length" in state_dict
        has_weights = any(key.startswith(f"{prefix}model.network.") for key in state_dict)
        model, channels = self.model, self.hparams["channels"]
        if isinstance(model, HoppedMask) and has_weights and not hopped:
            self.model = WaveletMask(self._cwt(1), channels, lambda *_: model.network)
        elif isinstance(model, WaveletMask) and hopped:
            self.model = HoppedMask(self._cwt(STRIDE), model.network)
        self.model.training = model.training
        super()._load_from_state_dict(state_dict, prefix, *rest)
