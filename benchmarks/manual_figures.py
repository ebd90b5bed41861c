"""Measure the errors and rates that the guides quote. None of them is a time."""

import math
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from torchcwt import (
    CWT,
    DOG,
    ICWT,
    ApplyMask,
    Coherence,
    CWTWarning,
    Morlet,
    Paul,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Synchrosqueezing,
    functional,
    significance,
)
from torchcwt._engine.plan_spec import ExecutionTarget


def _error(got: Tensor, wanted: Tensor) -> float:
    """Return the relative L2 error of the worst signal in `got` (..., T)."""
    return float(((got - wanted).norm(dim=-1) / wanted.norm(dim=-1)).max())


def losses() -> Iterator[str]:
    """Compare settings of `ScalogramLoss` on three cases in which its floor matters."""
    t, scalogram = torch.arange(4000) / 8000, Scalogram(sample_rate=8000, hop_length=32, power=1)
    sweep = torch.sin(2 * math.pi * t * (300 + 400 * t)) * torch.hann_window(4000)
    phase = 2 * math.pi * 440 * t
    gated, tone = phase.sin() * (t < 0.25), phase[:2000]
    settings: list[dict[str, Any]] = [{}, {"dynamic_range": 30}, {"weights": (1, 0)}]
    for options in settings:
        loss, x = ScalogramLoss(sample_rate=8000, **options), 0.01 * torch.randn(4000)
        optimiser = torch.optim.Adam([x.requires_grad_()], 0.02)
        for _ in range(200):
            optimiser.zero_grad()
            loss(x, sweep).backward()
            optimiser.step()
        reached = -20 * math.log10(_error(*(scalogram(s.detach()).flatten() for s in (x, sweep))))
        small, large = (loss(1.01 * unit * gated, unit * gated) for unit in (1, 32767))
        shifted, higher = (loss(s, tone.sin()) for s in (tone.cos(), (2 ** (1 / 12) * tone).sin()))
        yield (
            f"{options}: the sweep reaches {reached:.0f} dB; 1% louder costs {small:.3f}, and "
            f"{large:.3f} as int16; a quarter cycle {shifted:.2f}, and a semitone {higher:.2f}"
        )


def modes() -> Iterator[str]:
    """Measure the modes of three signals, and how much of a tone the wavelet rows leave over."""
    t = torch.arange(2048, dtype=torch.float64) / 1024
    w = 2 * math.pi * t
    vibrato = (0.8 + 0.2 * w.cos()) * torch.cos(180 * w + 10 * torch.sin(3 * w))
    for name, parts in {
        "a slow sweep and a vibrato": torch.stack([torch.cos(w * (20 + 10 * t)), vibrato]),
        "a fast sweep": torch.cos(w * (5 + 60 * t))[None],
        "a fast vibrato": torch.cos(100 * w + 10 * torch.sin(4 * w))[None],
    }.items():
        for order in 1, 2:
            layer = Synchrosqueezing(
                "gmw", order=order, sample_rate=1024, f_min=10, f_max=320, n_scales=161
            )
            found = layer.modes(s := layer(parts.sum(0)), layer.ridges(s, len(parts)))
            yield f"{name}, order {order}: {_error(found[:, 256:-256], parts[:, 256:-256]):.3%}"
    tones = torch.cos(
        2 * math.pi * torch.arange(70, 110)[:, None] * torch.arange(4000.0).double() / 4000
    )
    for wavelet in "morlet", "morse", "paul", "bump":
        inside = Synchrosqueezing(wavelet, boundary="periodic")(tones)[:, 1:-1].real.sum(1)
        yield f"{wavelet}: the wavelet rows leave {_error(inside, tones):.1e} of a tone"


def false_alarms() -> Iterator[str]:
    """Measure the coherence that chance gives, and test 1 / f noise as if it were red noise."""
    for rows in 7.2, 8.2, 12, 13:
        layer = Coherence(scales=2 * 2 ** (np.arange(49) / 12), octaves=rows / 12, boundary="zero")
        level = significance.coherence(layer, 300, (0, 0)).median()
        yield f"coherence over {rows} / 12 octaves: the median 95% level is {level:.2f}"
    spectrum = torch.fft.rfft(torch.randn(200, 4096)) / torch.arange(2049).clamp(min=1).sqrt()
    x, cwt = torch.fft.irfft(spectrum), CWT(compensate=False)
    above = (
        cwt(x).abs().square() > significance.power(cwt, significance.lag1(x), x.var(-1))[..., None]
    )
    valid = cwt.cone_of_influence(4096, 0.15)
    rates = (above & valid).sum((0, 2)) / (len(x) * valid.sum(1))
    yield f"1 / f noise passes the 95% level in {rates.min():.0%} to {rates.max():.0%} of a row"


def streams() -> Iterator[str]:
    """Measure causal filters and streams with the wavelets that die out most slowly."""
    x = torch.randn(20_000, dtype=torch.float64) + 1
    rows: dict[str, Any] = {"f_min": 0.03, "f_max": 0.3}
    for wavelet in Morlet(), Paul(1), Morlet(2), Morlet(3), DOG(1):
        a, b = (CWT(wavelet, causal=c, **rows).filters(4096).abs() for c in (False, True))
        kept = torch.fft.fftfreq(4096).abs() < 0.49
        magnitude = ((a - b)[:, kept].abs().amax(1) / a.amax(1)).max()
        layer = CWT(wavelet, boundary="zero", **rows)
        stream = layer.stream()
        joined = torch.cat([*map(stream.push, x.split(1000)), stream.flush()], -1)
        error = _error(joined.flatten(), layer(x).flatten())
        yield f"{wavelet}: the causal magnitude is off by {magnitude:.1e}, a stream by {error:.1e}"


def clicks() -> Iterator[str]:
    """Measure a `Scalogram` against its definition, on unit clicks over noise of 1e-4."""
    rows: dict[str, Any] = {"sample_rate": 16000, "f_min": 60, "n_scales": 80}
    x = (1e-4 * torch.randn(16, 16_000)).scatter(1, torch.randint(16_000, (16, 6)), 1)
    cwt = CWT(Morlet(12), boundary="periodic", compensate=False, **rows)
    power = torch.stack([cwt(torch.cat([s, s.flip(0)]).double()).abs().square() for s in x])
    windows = power.roll(160, -1)[..., : 101 * 160].unfold(-1, 320, 160)
    defined = windows @ torch.hann_window(320, dtype=torch.float64) / 160
    for name, on_gpu in ("a CPU's", False), ("a GPU's", True):
        with mock.patch.object(ExecutionTarget, "pays_for_launches", on_gpu):
            found = Scalogram(Morlet(12), hop_length=160, **rows)(x)
        linear = (found - defined).abs().max() / defined.max()
        logs = ((found + 1e-10) / (defined + 1e-10)).log().abs()
        loud = logs[defined > 1e-3 * defined.amax(-1, keepdim=True)].max()
        yield (
            f"{name} rates: {linear:.1e} of the largest value; in the logarithm {logs.max():.2f}, "
            f"and {loud:.3f} within 30 dB of the row's largest"
        )


def mask_targets() -> Iterator[str]:
    """Compare two ideal masks with a hop, on a harmonic sweep in white noise at 0 dB."""
    t = torch.arange(16_000) / 8000
    clean = sum(torch.sin(2 * math.pi * k * t * (120 + 30 * t)) / k for k in range(1, 12))
    clean = clean * torch.sin(2 * math.pi * 2 * t).clamp(min=0)
    noise, cwt = clean.std() * torch.randn(16_000), CWT(hop_length=128)
    power, noisy = Scalogram(hop_length=128, compensate=True), clean + noise
    for name, mask in {
        "cwt(clean) / cwt(noisy)": cwt(clean) / cwt(noisy),
        "the share of the power": power(clean) / (power(clean) + power(noise)),
    }.items():
        yield f"{name}: {-20 * math.log10(_error(ApplyMask(cwt)(noisy, mask), clean)):.1f} dB"


def first_motions() -> Iterator[str]:
    """Count the onsets, of 20 that start upwards, which start downwards after denoising."""
    t, cwt = torch.arange(-1000, 1000).clamp(min=0), CWT()
    noisy = torch.exp(-t / 80) * torch.sin(2 * math.pi * t / 20) + 0.1 * torch.randn(20, 2000)
    c, shrinkage = cwt(noisy), Shrinkage(cwt)
    for name, cleaned in {
        "Shrinkage": ICWT(cwt)(shrinkage(c, noise=shrinkage.estimate_noise(c))),
        "denoise": functional.denoise(noisy),
    }.items():
        near = cleaned[:, 900:]
        for part in 10, 5, 3:
            first = (near.abs() > near.abs().amax(1, keepdim=True) / part).int().argmax(1)
            yield f"{name}, at 1/{part} of the peak: {int((near[range(20), first] < 0).sum())}"


def short_mne_wavelets() -> Iterator[str]:
    """Measure how far MNE's wavelets of few cycles are from the analytic ones."""
    from mne.time_frequency import tfr_array_morlet

    x = torch.randn(2048, dtype=torch.float64)
    for cycles in 4, 3, 2:
        theirs = tfr_array_morlet(x.numpy()[None, None], 200, [12.0], cycles, zero_mean=True)
        layer = CWT(Morlet(cycles), sample_rate=200, frequencies=12, norm="energy", boundary="zero")
        yield f"{cycles} cycles: {_error(2**0.5 * layer(x)[1], torch.tensor(theirs[0, 0, 0])):.1e}"


def main() -> None:
    warnings.simplefilter("ignore", CWTWarning)  # Some cases are meant to show a bad setting.
    studies = losses, modes, false_alarms, streams, clicks, mask_targets, first_motions
    for study in *studies, short_mne_wavelets:
        torch.manual_seed(0)
        print(study.__doc__, *study(), sep="\n  ")


if __name__ == "__main__":
    main()
