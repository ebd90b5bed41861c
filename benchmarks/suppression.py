"""Score `NoiseSuppressor` and its peers on real sounds in real backgrounds, and time it.

The folder has `speech/test` and `backgrounds`, of which no weights have heard any, and `esc10`. The
scores need the packages noisereduce, pesq and pyrnnoise.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import torch
from matplotlib.figure import Figure
from scipy import signal, special

from examples.suppress import data
from examples.suppress.model import Suppression
from torchcwt import Morlet, Scalogram, plot

from . import recordings
from .comparing import table

_RATE, _SECONDS, _LEVELS = 16_000, 6, (0, 10)
Method = Callable[[np.ndarray], np.ndarray]


def si_sdr(found: np.ndarray, clean: np.ndarray) -> float:
    """Return the scale-invariant signal-to-distortion ratio (Le Roux et al. 2019), in dB."""
    target = clean * (found @ clean) / (clean @ clean)
    return float(10 * np.log10((target @ target + 1e-30) / (np.sum((found - target) ** 2) + 1e-30)))


def log_mmse(x: np.ndarray) -> np.ndarray:
    """Estimate the log amplitude (Ephraim and Malah 1985), with gains down to -20 dB.

    The noise is tracked by the probability that speech is present (Gerkmann and Hendriks 2012).
    """
    frames, present_snr = {"nperseg": 512, "noverlap": 384}, 10**1.5
    spectra = signal.stft(x, **frames)[2].T
    powers = np.abs(spectra) ** 2 + 1e-20
    noise = np.quantile(powers, 0.2, 0) / -np.log(0.8)
    last_estimate, mean_presence = noise, np.zeros(powers.shape[1])
    for spectrum, power in zip(spectra, powers, strict=True):
        odds = power / noise * present_snr / (1 + present_snr) - np.log1p(present_snr)
        presence = special.expit(odds)
        mean_presence += 0.05 * (presence - mean_presence)
        presence[mean_presence > 0.99] = presence[mean_presence > 0.99].clip(max=0.99)
        noise = noise + 0.1 * (1 - presence) * (power - noise)
        posterior = np.minimum(power / noise, 1e4)
        prior = np.maximum(0.96 * last_estimate / noise + 0.04 * (posterior - 1).clip(0), 10**-2.5)
        share = prior / (1 + prior)
        gain = (share * np.exp(special.exp1(np.maximum(share * posterior, 1e-8)) / 2)).clip(0.1, 1)
        spectrum *= gain
        last_estimate = gain**2 * power
    return np.asarray(signal.istft(spectra.T, **frames)[1][: len(x)])


def rnnoise(x: np.ndarray) -> np.ndarray:
    """Run RNNoise, which takes frames of 480 samples at 48 kHz, and is two frames late."""
    package = importlib.util.find_spec("pyrnnoise")  # Importing it would need more packages.
    assert package
    spec = importlib.util.spec_from_file_location(
        "r", Path(str(package.origin)).parent / "rnnoise.py"
    )
    assert spec
    assert spec.loader
    spec.loader.exec_module(library := importlib.util.module_from_spec(spec))
    gain, state = 8000 / np.abs(x).max(), library.create()
    fast = gain * signal.resample_poly(x, 3, 1)
    frames = np.pad(fast, (0, 960 + -len(fast) % 480)).astype(np.int16).reshape(-1, 480)
    cleaned = np.concatenate([library.process_mono_frame(state, f)[0] for f in frames])
    library.destroy(state)
    return np.asarray(signal.resample_poly(cleaned[960:] / gain, 1, 3)[: len(x)])


def spectral_gate(x: np.ndarray) -> np.ndarray:
    import noisereduce

    return np.asarray(noisereduce.reduce_noise(x, _RATE, stationary=True))


def trained(checkpoint: Path | None = None) -> Method:
    """Return the suppressor with the package's weights, or with those of a checkpoint."""
    model = Suppression.load_from_checkpoint(checkpoint) if checkpoint else Suppression(True)
    module = model.requires_grad_(False).suppressor(_RATE)
    return lambda x: module(torch.from_numpy(x)).numpy()


def mixtures(
    sounds: list[np.ndarray], noises: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield each sound, its mixture with the next of the noises, and their ratio in dB."""
    for i, clean in enumerate(sounds):
        noise = noises[i % len(noises)][: len(clean)]
        for level in _LEVELS:
            yield clean, clean + noise * clean.std() / noise.std() * 10 ** (-level / 20), level


def _speech_scores(
    method: Method, talkers: list[np.ndarray], noises: list[np.ndarray]
) -> list[str]:
    from pesq import pesq

    results = [(clean, method(x), level) for clean, x, level in mixtures(talkers, noises)]
    gains = [si_sdr(found, clean) - level for clean, found, level in results]
    quality = np.mean([pesq(_RATE, clean, found, "wb") for clean, found, _ in results])
    untouched = np.mean([si_sdr(method(x), x) for x in talkers])
    return [f"{np.mean(gains):.1f}", f"{min(gains):.1f}", f"{quality:.2f}", f"{untouched:.0f}"]


def _melodies() -> list[np.ndarray]:
    """Return ten runs of plucked strings, by a method that the training does not use."""
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        x = np.zeros((_SECONDS + 2) * _RATE)
        for start in np.cumsum(rng.choice([4000, 8000, 16_000], 24)):
            period = round(_RATE / 110 / 2 ** (rng.integers(30) / 12))
            pluck = np.pad(rng.standard_normal(period), (0, 2 * _RATE - period))
            feedback = np.r_[1, np.zeros(period - 1), -0.49, -0.49]  # Karplus and Strong (1983).
            if start < _SECONDS * _RATE:
                x[start : start + len(pluck)] += signal.lfilter(
                    [1, -1], np.convolve(feedback, [1, -0.98]), pluck
                )
        found.append(x[: _SECONDS * _RATE])
    return found


def _other_sounds(folder: Path) -> dict[str, list[np.ndarray]]:
    paths = (p for kind in ("dog", "rooster") for p in (folder / "esc10/events" / kind).iterdir())
    calls = [soundfile.read(path) for path in sorted(paths) if data.is_held_out(path)]
    return {
        "animal calls": [signal.resample_poly(x - x.mean(), _RATE, rate) for x, rate in calls],
        "plucked strings": _melodies(),
        "accelerograms": [*recordings.earthquakes(folder).values()],
    }


def _draw(talker: np.ndarray, noise: np.ndarray, path: Path) -> None:
    noisy = next(mixtures([talker], [noise]))[1]
    layer = Scalogram(Morlet(20), sample_rate=_RATE, f_min=50, hop_length=128)
    figure = Figure((9, 2.6), layout="constrained")
    signals = {"before": noisy, "after": trained()(noisy)}
    for ax, (title, x) in zip(figure.subplots(1, 2), signals.items(), strict=True):
        plot.scalogram(layer, layer(torch.from_numpy(x)), cone=False, colorbar=False, ax=ax)
        top = 10 * float(layer(torch.from_numpy(noisy)).max().log10())
        ax.collections[0].set_clim(top - 50, top)
        ax.set_title(title)
    figure.savefig(path, dpi=100)


def _speed() -> None:
    torch.set_num_threads(1)
    method, x = trained(), np.random.default_rng(0).standard_normal(300 * _RATE, np.float32)
    method(x)
    start = time.perf_counter()
    method(x)
    print(f"{300 / (time.perf_counter() - start):.0f} times as fast as real time, on one thread")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suppression", description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="without it, only the speed is measured"
    )
    parser.add_argument("checkpoints", type=Path, nargs="*", help="of examples.suppress, to add")
    parser.add_argument("--picture", type=Path, help="only draw a recording before and after")
    args = parser.parse_args()
    if args.folder is None:
        return _speed()
    talkers, noises = (
        [*recordings.audio(args.folder / name, _SECONDS).values()]
        for name in ("speech/test", "backgrounds")
    )
    if args.picture:
        return _draw(talkers[0], noises[2], args.picture)
    ours = {"`NoiseSuppressor`": trained()} | {
        str(path): trained(path) for path in args.checkpoints
    }
    methods: dict[str, Method] = {"the input": np.copy, "noisereduce": spectral_gate}
    methods |= {"log-MMSE": log_mmse, "RNNoise": rnnoise, **ours}
    rows = [[name, *_speech_scores(method, talkers, noises)] for name, method in methods.items()]
    print(table(["on speech", "mean gain", "worst gain", "PESQ", "clean speech"], rows), "\n")
    rows, compared = [], {"log-MMSE": log_mmse, **ours}
    for kind, sounds in _other_sounds(args.folder).items():
        cases = [*mixtures(sounds, noises)]
        gains = [[si_sdr(m(x), c) - level for c, x, level in cases] for m in compared.values()]
        rows.append([f"{len(sounds)} {kind}", *(f"{np.mean(g):.1f} ({min(g):.1f})" for g in gains)])
    print(table(["mean and worst gain", *compared], rows))


if __name__ == "__main__":
    main()
