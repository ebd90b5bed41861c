"""The other libraries, which get the same wavelet and rows wherever they allow that.

Each function does the set-up for the signals `x` (batch, samples), and returns the call to time.
That call allocates its own output.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .timing import Run
from .workloads import OMEGA0, Workload

_CMOR = f"cmor2.0-{OMEGA0 / (2 * math.pi)}"


def fcwt(work: Workload, x: Tensor, threads: int) -> Run:
    import fcwt

    wavelet, signals = fcwt.Morlet(OMEGA0 / (2 * math.pi)), x.cpu().numpy()
    band = int(work.rate), work.f_min, work.f_max, work.rows
    scales = fcwt.Scales(wavelet, fcwt.FCWT_LOGSCALES, *band)
    engine = fcwt.FCWT(wavelet, threads, False, True)

    def run() -> object:
        out = np.empty((work.batch, work.rows, work.samples), np.complex64)
        for signal, rows in zip(signals, out, strict=True):
            engine.cwt(signal, scales, rows)
        return out, wavelet  # The engine holds only a raw pointer to the wavelet.

    return run


def ssqueezepy(work: Workload, x: Tensor) -> Run:
    import ssqueezepy

    wavelet = ssqueezepy.Wavelet(("morlet", {"mu": OMEGA0, "dtype": "float32"}))
    signals = x.cpu().numpy()
    return lambda: ssqueezepy.cwt(signals, wavelet, scales=work.scales, padtype=None)


def pywavelets(work: Workload, x: Tensor) -> Run:
    import pywt

    signals = x.cpu().numpy()
    return lambda: pywt.cwt(signals, work.scales, _CMOR, method="fft")


def ptwt(work: Workload, x: Tensor) -> Run:
    import ptwt

    return lambda: ptwt.cwt(x, work.scales, _CMOR)


def dense(work: Workload, x: Tensor) -> Run:
    """Return the plain transform on `torch.fft`, which multiplies by every filter at every bin."""
    filters = work.filters(work.samples).float().to(x.device)
    return lambda: torch.fft.ifft(torch.fft.fft(x)[:, None] * filters)


def floor(work: Workload, x: Tensor) -> Run:
    """Return a lower bound for any transform: allocating the output, and writing it once."""
    shape = work.batch, work.rows, work.samples
    if x.device.type != "cpu":
        return lambda: torch.ones(shape, dtype=torch.complex64, device=x.device)
    return lambda: torch.from_numpy(np.empty(shape, np.complex64)).fill_(1)


def dense_round_trip(filters: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a plain round trip on `torch.fft` with real `filters` (rows, T), for autograd."""
    power = filters.square().sum(0)
    dual = 2 * filters / (power + power.flip(0).roll(1))

    def round_trip(x: Tensor) -> Tensor:
        coefficients = torch.fft.ifft(torch.fft.fft(x)[:, None] * filters)
        return torch.fft.ifft((torch.fft.fft(coefficients) * dual).sum(1)).real

    return round_trip


def nnaudio(work: Workload, hop: int) -> torch.nn.Module:
    from nnAudio.features import CQT1992v2

    with warnings.catch_warnings(action="ignore"):
        return CQT1992v2(
            work.rate, hop, work.f_min, n_bins=work.rows, bins_per_octave=14, verbose=False
        )


def kymatio(work: Workload, hop: int) -> torch.nn.Module:
    from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D

    with warnings.catch_warnings(action="ignore"):
        return ScatteringTorch1D(J=int(math.log2(hop)), shape=work.samples, Q=14, max_order=1)


def auvux_cqt(work: Workload, hop: int) -> Callable[[Tensor], Tensor]:
    from auvux.dsp import CQT

    return CQT(sr=work.rate, hop_length=hop, n_bins=work.rows, bins_per_octave=14, fmin=work.f_min)


def auvux_mel(work: Workload, hop: int) -> Callable[[Tensor], Tensor]:
    from auvux.dsp import MelSpectrogram

    band: dict[str, Any] = {"fmin": work.f_min, "fmax": work.f_max}
    return MelSpectrogram(sr=work.rate, n_fft=512, hop_length=hop, n_mels=work.rows, **band)


def log_mel(work: Workload, hop: int, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return a log-mel front end with a 512-point STFT, and as many bands as there are rows."""
    ends = math.log1p(work.f_min / 700), math.log1p(work.f_max / 700)
    mels = torch.linspace(*ends, work.rows, device=device)[:, None]
    bins = torch.log1p(torch.linspace(0, work.rate / 2, 257, device=device) / 700)
    triangles = (1 - (bins - mels).abs() / (mels[1] - mels[0])).relu()
    window = torch.hann_window(512, device=device)

    def features(x: Tensor) -> Tensor:
        spectrum = torch.stft(x, 512, hop, window=window, return_complex=True)
        return (triangles @ spectrum.abs().square() + 1e-10).log()

    return features


def stft_pair(device: torch.device) -> Callable[..., Tensor]:
    """Return the round trip through an STFT with a window of 512 samples and a hop of 128.

    It may be given a mask (batch, 257, frames) after the signals.
    """
    window = torch.hann_window(512, device=device)

    def round_trip(x: Tensor, mask: Tensor | None = None) -> Tensor:
        spectrum = torch.stft(x, 512, 128, window=window, return_complex=True)
        spectrum = spectrum if mask is None else spectrum * mask
        return torch.istft(spectrum, 512, 128, window=window, length=x.shape[-1])

    return round_trip
