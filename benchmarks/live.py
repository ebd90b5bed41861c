"""Measure what live masking loses on spoken digits, beside an STFT with the same delay."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchcwt import ApplyMask, Morlet, Scalogram

from . import recordings
from .comparing import table

_RATE, _HOP, _LENGTH, _NOISE = 8000, 40, 4000, 10 ** (-5 / 20)
_LOOKAHEADS = 0, 40, 120, 280
_STEPS = 600


def _clips(folder: Path, pattern: str) -> Tensor:
    """Return half a second (clips, 4000) of each recording, with unit power."""
    clips = recordings.speech(folder, pattern).values()
    x = torch.tensor(np.array([np.pad(x, (0, _LENGTH))[:_LENGTH] for x in clips])).float()
    return x / x.std(-1, keepdim=True)


def _snr(estimate: Tensor, clean: Tensor) -> Tensor:
    return 20 * (clean.norm(dim=-1) / (estimate - clean).norm(dim=-1)).log10().mean()


def _trained(rows: int, denoise: Callable[[nn.Module, Tensor], Tensor], clips: Tensor) -> nn.Module:
    """Return a network from the power (batch, rows, frames) of each frame alone to its mask."""
    torch.manual_seed(0)
    layers = nn.Conv1d(rows, 128, 1), nn.ReLU(), nn.Conv1d(128, rows, 1), nn.Sigmoid()
    network = nn.Sequential(_Logarithm(), nn.BatchNorm1d(rows), *layers)
    optimiser = torch.optim.Adam(network.parameters(), 5e-3)
    for _ in range(_STEPS):
        clean = clips[torch.randint(len(clips), (8,))]
        optimiser.zero_grad()
        (-_snr(denoise(network, clean + _NOISE * torch.randn_like(clean)), clean)).backward()
        optimiser.step()
    return network.eval().requires_grad_(False)


class _Logarithm(nn.Module):
    def forward(self, power: Tensor) -> Tensor:
        return (power + 1e-10).log()


def _streamed(features: Scalogram, lookahead: int | None, x: Tensor) -> Tensor:
    stream = features.stream(lookahead)
    return torch.cat([stream.push(x), stream.flush()], -1)


def _live(features: Scalogram, lookahead: int | None, x: Tensor, mask: Tensor) -> Tensor:
    stream = ApplyMask(features).stream(lookahead)
    return torch.cat([stream.push(x, mask), stream.flush()], -1)


def _cost(features: Scalogram, lookahead: int | None) -> float:
    """Return the share of real time that both streams take on one thread, in chunks of 10 ms."""
    threads, seconds = torch.get_num_threads(), []
    frames, cleaner = features.stream(lookahead), ApplyMask(features).stream(lookahead)
    torch.set_num_threads(1)
    for second in torch.randn(6, 100, _RATE // 100):
        start = time.perf_counter()
        for chunk in second:
            cleaner.push(chunk, frames.push(chunk))
        seconds.append(time.perf_counter() - start)
    torch.set_num_threads(threads)
    return float(np.median(seconds))


def _stft_scores(size: int, training: Tensor, clean: Tensor, noise: Tensor) -> list[Tensor]:
    """Return the SNRs of an STFT whose window has `size` samples, with both kinds of mask."""
    window, hop = torch.hann_window(size).sqrt(), min(_HOP, size // 2)

    def stft(x: Tensor) -> Tensor:
        return torch.stft(x, size, hop, window=window, return_complex=True)

    def masked(x: Tensor, mask: Tensor) -> Tensor:
        return torch.istft(stft(x) * mask, size, hop, window=window, length=_LENGTH)

    def denoise(network: nn.Module, x: Tensor) -> Tensor:
        return masked(x, network(stft(x).abs().square()))

    speech, hiss = (stft(x).abs().square() for x in (clean, noise))
    ideal = masked(clean + noise, speech / (speech + hiss))
    learned = denoise(_trained(size // 2 + 1, denoise, training), clean + noise)
    return [_snr(ideal, clean), _snr(learned, clean)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    parser.add_argument("folder", type=Path, help="see benchmarks/recordings.py")
    folder = parser.parse_args().folder
    training, clean = _clips(folder, "?_[gjln]*_[5-9]"), _clips(folder, "?_[ty]*_0")
    features = Scalogram(Morlet(12), sample_rate=_RATE, f_min=80, hop_length=_HOP, compensate=True)
    apply_mask = ApplyMask(features)
    rows = len(features.row_frequencies)
    network = _trained(rows, lambda network, x: apply_mask(x, network(features(x))), training)
    noise, lines = _NOISE * torch.randn_like(clean), []
    for lookahead in (*_LOOKAHEADS, None):
        speech, hiss, both = (
            _streamed(features, lookahead, x) for x in (clean, noise, clean + noise)
        )
        masks = (speech / (speech + hiss)).nan_to_num(), network(both)
        scores = [_snr(_live(features, lookahead, clean + noise, mask), clean) for mask in masks]
        delay = apply_mask.stream(lookahead).latency
        if lookahead is None:  # The mask's frames are late too.
            delay += features.stream().latency
        else:
            scores += _stft_scores(delay, training, clean, noise)
        cells = [*(f"{score:.1f}" for score in scores), "", ""][:4]
        lines.append(
            [
                f"{lookahead}",
                f"{1000 * delay / _RATE:.0f}",
                f"{_cost(features, lookahead):.0%}",
                *cells,
            ]
        )
    header = "`lookahead`, delay in ms, cost, ideal mask, network, STFT: ideal mask, STFT: network"
    print(table(header.split(", "), lines))


if __name__ == "__main__":
    main()
