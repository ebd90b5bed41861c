"""Programs that use what commit 94cacf5 added to the interface, and the writer of their fixtures.

The files beside this one were written at that commit, by `python -m tests.released.format_4.cases`.
They stand for what users have stored in format 4, so never write them again.
"""

import io
import lzma
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from torch import nn

from torchcwt import CWT, ICWT, ApplyMask, Morlet, Scalogram, Shrinkage, functional
from torchcwt.export import as_convolutions
from torchcwt.sklearn import PooledFeatures, WaveletClassifier, WaveletFeatures

from .. import cases as format_1
from ..cases import BOTH, ROWS, digest, pattern, trained
from ..format_2 import cases as format_2
from ..format_3 import cases as format_3
from ..format_3.cases import Masker, labelled_series

FOLDER = Path(__file__).parent
FEW = {"f_min": 0.15, "f_max": 0.25, "n_scales": 4}


class RowDenoiser(nn.Module):
    """A user's model that estimates a level for each row."""

    def __init__(self, calibrate):
        super().__init__()
        self.layer = CWT(**ROWS)
        self.shrinkage, self.inverse = Shrinkage(self.layer), ICWT(self.layer)
        if calibrate:
            self.shrinkage.calibrate(self.layer(pattern(3000)), per_row=True)

    def forward(self, x):
        c = self.layer(x)
        return self.inverse(self.shrinkage(c, 0.3 * self.shrinkage.estimate_noise(c, per_row=True)))


def models(calibrate=False):
    """The models of the earlier formats, and those that need this release."""
    return {
        **format_3.models(calibrate),
        "dynamic range": Scalogram(hop_length=8, log=True, dynamic_range=20, learn=BOTH, **ROWS),
        "levels by row": RowDenoiser(calibrate),
    }


class Doubled(Scalogram):
    """A user's subclass, which `as_convolutions` keeps."""

    def forward(self, x):
        return 2 * super().forward(x)


def to_freeze():
    """By name, the models that `as_convolutions` is given."""
    frames = partial(Scalogram, hop_length=8, **FEW)
    by_boundary = {
        boundary: frames(boundary=boundary)
        for boundary in ("symmetric", "reflect", "periodic", "zero", "edge", "full")
    }
    return by_boundary | {
        "low rows": Scalogram(frequencies=[0.05, 0.02], hop_length=12, log=True, eps=0.01),
        "dynamic range": frames(log=True, dynamic_range=20, pad_value="silence"),
        "two sides": frames(negative_scales=True, power=1),
        "fixed frames": Scalogram(n_frames=9, signal_length=101, **FEW),
        "subclass": Doubled(hop_length=8, **FEW),
        "mask": trained(Masker(frames(learn="scales"))),
    }


def run_frozen(model):
    return digest(model(pattern(2, 101).float()).double())


def streams():
    """By name, the streams of the features and of the masked signal, in the middle of a signal."""
    held = {}
    for name, lookahead, options in [
        ("live", 8, {"compensate": True}),
        ("live, periodic", 5, {"boundary": "periodic"}),
        ("live, learned", 0, {"boundary": "zero", "learn": "scales"}),
        ("waiting", None, {"boundary": "reflect"}),
    ]:
        model = trained(Masker(Scalogram(hop_length=8, **FEW, **options)))
        held[name] = model.features.stream(lookahead), model.apply_mask.stream(lookahead)
        _push(*held[name], pattern(2, 203))
    return held


def _push(frames, cleaner, chunk):
    power = frames.push(chunk)
    return power, cleaner.push(chunk, power.tanh())


def finish(frames, cleaner):
    pushed, last = _push(frames, cleaner, pattern(2, 50)), frames.flush()
    return digest((*pushed, last, cleaner.flush(last.tanh())))


def one_bank(length):
    """A user's own `banks`, whose two rows keep the files small."""
    return [CWT(Morlet(2), frequencies=[0.3, 0.15], boundary="zero", compensate=False)]


def training_sets(seed):
    """By name, an unfitted estimator, its series and their targets."""
    series, labels = labelled_series(12, seed)
    amounts = series[:, 1] + 0.5
    channels = np.stack([series, np.roll(series, 1, 1)], 1)
    unequal = [np.tile(x, 2)[: 9 + i % 5] for i, x in enumerate(series)]
    return {
        "default": (WaveletClassifier(), series, labels),
        "table": (WaveletClassifier(one_bank), pd.DataFrame(series, columns=[*"abcdefgh"]), labels),
        "channels": (WaveletClassifier(one_bank), channels, np.arange(12) % 3),
        "stretched": (WaveletClassifier(one_bank, stretch=True), unequal, labels),
        "regression": (make_pipeline(WaveletFeatures(one_bank), Ridge()), series, amounts),
        "no targets": (WaveletFeatures(one_bank), series, None),
    }


def use_estimator(estimator, series):
    """Return, by name, all that a fitted estimator says of new series."""
    methods = "predict", "predict_proba", "decision_function", "transform"
    found = {m: getattr(estimator, m)(series) for m in methods if hasattr(estimator, m)}
    if "transform" in found:
        found["transform"] = found["transform"][:, ::37]
        found["names"] = estimator.get_feature_names_out()[::37]
        found["rows"] = np.c_[estimator.frequencies_, estimator.kinds_][::37]
    return {name: values.tolist() for name, values in found.items()}


def pooled_features():
    (module := PooledFeatures(one_bank(20))).calibrate(pattern(7, 20)[2:].float())
    return module


def denoisings():
    """By name, the arguments of a call of `denoise`, and the clean signal as an array."""
    t, rng = np.arange(3000), np.random.default_rng(0)
    clean = np.stack([np.sin(t**2 / 20_000), np.sign(np.sin(t / 150))])
    white = 0.3 * rng.standard_normal((2, 2, 3000))
    x, blue = clean + white[0], np.diff(white, prepend=0)
    long = np.sin(np.arange(70_000) / 20)
    return {
        "array": (x, {}, clean),
        "tensor": (torch.tensor(x).float(), {}, clean),
        "list": (x[0].tolist(), {}, clean[0]),
        "integers": ((1000 * x).astype(np.int16), {}, 1000 * clean),
        "time first": (x.T, {"dim": 0}, clean.T),
        "series": (pd.Series(x[0], name="a"), {}, clean[0]),
        "table": (pd.DataFrame(x.T, columns=["a", "b"]), {}, clean.T),
        "one level": (x, {"noise": 0.3}, clean),
        "a level for each": (x, {"noise": [0.3, 0.3]}, clean),
        "one recording": (clean + blue[0], {"noise": blue[1, 0]}, clean),
        "a recording for each": ((clean + blue[0]).T, {"noise": blue[1].T, "dim": 0}, clean.T),
        "blocks": (long + 0.3 * rng.standard_normal(len(long)), {"progress": True}, long),
    }


def run_denoising(x, options, clean):
    """Return the kind of the result, and its error in decibels."""
    array = np.asarray(result := functional.denoise(x, **options))
    kind = type(result).__name__, str(array.dtype), array.shape
    return kind, float(10 * np.log10(np.mean((array - clean) ** 2)))


def command_output():
    return subprocess.check_output([sys.executable, "-m", "torchcwt"], text=True).splitlines()


def programs():
    """By name, the other programs that return float64 tensors."""
    x, frames = pattern(2, 101), partial(Scalogram, hop_length=8, **ROWS)
    return {
        "dynamic range": lambda: frames(dynamic_range=10, power=1)(1e-20 * x, [101, 40]) * 1e20,
        "power weights": lambda: frames(compensate=True, norm="energy").double().power_weights,
        "mask of a padded batch": lambda: ApplyMask(frames())(x, pattern(2, 9, 13), [101, 40]),
    }


def load(name, **options):
    return format_1.load(f"{FOLDER.name}/{name}", **options)


def _save(name, value):
    torch.save(value, file := io.BytesIO())
    with lzma.open(FOLDER / name, "xb") as packed:
        packed.write(file.getvalue())


def _write():
    built = {name: trained(model) for name, model in models(calibrate=True).items()}
    frozen = {name: as_convolutions(model) for name, model in to_freeze().items()}
    stored = {
        "states": {name: model.state_dict() for name, model in built.items()},
        "outputs": {name: digest(format_2.run(model)) for name, model in built.items()},
        "reprs": {name: repr(model) for name, model in built.items()},
        "frozen states": {name: model.state_dict() for name, model in frozen.items()},
        "frozen outputs": {name: run_frozen(model) for name, model in frozen.items()},
        "streams": {name: finish(*held) for name, held in streams().items()},
        "programs": {name: digest(run()) for name, run in programs().items()},
        "denoisings": {name: run_denoising(*call) for name, call in denoisings().items()},
    }
    _save("states.pt.xz", stored)
    _save("modules.pt.xz", {"layers": built, "frozen": frozen})
    _save("streams.pt.xz", streams())
    estimators, new = {}, training_sets(50)
    for name, (estimator, series, targets) in training_sets(0).items():
        said = use_estimator(estimator.fit(series, targets), new[name][1])
        estimators[name] = {"pickle": pickle.dumps(estimator), "said": said}
    module = pooled_features()
    pooled = {"pickle": pickle.dumps(module), "state": module.state_dict()}
    pooled["said"] = module(pattern(2, 20).float())[:, ::3, ::5].clone()
    _save("estimators.pt.xz", {"estimators": estimators, "pooled": pooled})


if __name__ == "__main__":
    from tests.released.format_4 import cases  # So that pickles name this module, not `__main__`.

    cases._write()
