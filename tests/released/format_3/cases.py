"""Programs that use what commit d637974 added to the interface, and the writer of their fixtures.

The files beside this one were written at that commit, by `python -m tests.released.format_3.cases`.
They stand for what users have stored in format 3, so never write them again.
"""

import io
import lzma
import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import nn

from torchcwt import (
    CWT,
    ICWT,
    ApplyMask,
    Morlet,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Synchrosqueezing,
    functional,
)

from .. import cases as format_1
from ..cases import BOTH, ROWS, digest, pattern, trained
from ..format_2 import cases as format_2
from ..format_2.cases import HIGH, LENGTHS, WIDE, two_tones

FOLDER = Path(__file__).parent


def _with_gradients(module, *inputs, **options):
    inputs = [x.clone().requires_grad_() for x in inputs]
    y = format_1.flat(trained(module.double())(*inputs, **options))
    return y, *torch.autograd.grad(y @ pattern(len(y)), [*inputs, *module.parameters()])


def _masked(layer, kind="real", **options):
    x = pattern(2, 101)
    x = torch.complex(x, x.flip(0)) if layer.negative_scales else x
    shape = layer(x).shape
    mask = pattern(*shape)
    if kind == "complex":
        mask = torch.complex(mask, mask.flip(-1))
    elif kind == "sources":
        x, mask = x[:, None], pattern(2, 3, *shape[1:])
    elif kind == "equaliser":
        mask = pattern(shape[-2], 1)
    return _with_gradients(ApplyMask(layer), x, mask, **options)


def masks():
    """By name, programs that return the results and the gradients of an `ApplyMask`."""
    frames = partial(Scalogram, hop_length=16, **ROWS)
    programs = {
        boundary: lambda b=boundary: _masked(frames(boundary=b, compensate=True))
        for boundary in ("symmetric", "reflect", "periodic", "zero", "edge", "full")
    }
    return programs | {
        "without compensation": lambda: _masked(frames()),
        "real wavelet": lambda: _masked(frames("ricker")),
        "oscillator": lambda: _masked(frames("vr")),
        "causal": lambda: _masked(frames(causal=True)),
        "learned": lambda: _masked(frames(learn=BOTH)),
        "two sides": lambda: _masked(frames(negative_scales=True), "complex"),
        "complex, with a hop": lambda: _masked(CWT(hop_length=4, **ROWS), "complex"),
        "every sample": lambda: _masked(CWT(**ROWS)),
        "sources": lambda: _masked(frames(), "sources"),
        "equaliser": lambda: _masked(frames(), "equaliser"),
        "padded": lambda: _masked(frames(), lengths=LENGTHS),
    }


def _noisy():
    return two_tones(3000) + torch.tensor([[0.2], [0.3]]) * pattern(2, 3000)


def _estimated(layer, x):
    return Shrinkage(layer).double().estimate_noise(layer(x))


def _calibrated(layer, **options):
    shrinkage = Shrinkage(layer).double().calibrate(layer(_noisy()), **options)
    return shrinkage.thresholds, shrinkage.log_noise.exp()


def noise_levels():
    """By name, programs that estimate a noise."""
    low_passed = torch.fft.irfft(torch.fft.rfft(pattern(2, 4000))[:, :300], 4000)
    padded = torch.cat([5 + _noisy(), torch.zeros(2, 2000)], -1)
    return {
        "white": lambda: _estimated(CWT(), _noisy()),
        "multirate": lambda: _estimated(MultirateCWT(), _noisy()),
        "real wavelet": lambda: _estimated(CWT("dog"), _noisy()),
        "two sides": lambda: _estimated(CWT(negative_scales=True), _noisy()),
        "low-passed": lambda: _estimated(CWT(), low_passed),
        "offset and padding": lambda: _estimated(CWT(), padded),
        "calibrated": lambda: _calibrated(CWT()),
        "calibrated per row": lambda: _calibrated(CWT(), per_row=True),
    }


def _shrunk(layer, **options):
    shrinkage, x = Shrinkage(layer, noise=0.3, **options), pattern(2, 3, 101).requires_grad_()
    noise = torch.tensor([0.1, 0.4], dtype=torch.float64, requires_grad=True)
    trained(shrinkage.double())
    y = torch.cat([format_1.flat(shrinkage(layer(x), level)) for level in (noise, 0.2)])
    return y, *torch.autograd.grad(y @ pattern(len(y)), [x, noise, shrinkage.log_threshold])


def _analytic_modes():
    layer = Synchrosqueezing(**WIDE)
    s = layer(two_tones())
    return layer.modes(s, layer.ridges(s, count=2), analytic=True)


def programs():
    """By name, the other programs that return float64 tensors."""
    x, other, loss = pattern(2, 101), pattern(2, 101).flip(0), partial(ScalogramLoss, **HIGH)
    loss = partial(loss, compensate=True)
    padded = partial(Scalogram, hop_length=8, log=True, **ROWS)
    tones, wide = two_tones(), CWT(**WIDE)
    return {
        "given noise": lambda: _shrunk(CWT(**ROWS)),
        "given noise, soft and real": lambda: _shrunk(CWT("ricker", **ROWS), mode="soft"),
        "given noise, multirate": lambda: _shrunk(MultirateCWT(**ROWS)),
        "loss, dynamic range": lambda: _with_gradients(loss(dynamic_range=30), x, other),
        "loss, linear": lambda: _with_gradients(loss(weights=(1, 0)), x, other),
        "loss, both": lambda: _with_gradients(
            loss(weights=(0.5, 2), dynamic_range=12, reduction="none"), x, other, lengths=LENGTHS
        ),
        "padded with silence": lambda: padded(pad_value="silence")(x, LENGTHS),
        "padded with a number": lambda: padded(pad_value=-3)(x, LENGTHS),
        "output lengths": lambda: padded().output_lengths(LENGTHS).double(),
        "analytic modes": _analytic_modes,
        "from a guess": lambda: functional.from_magnitude(
            wide, wide(tones).abs(), 200, 2, init=tones + 0.1 * pattern(2, 200)
        ),
    }


class Masker(nn.Module):
    """A user's model, whose mask comes from the features."""

    def __init__(self, features):
        super().__init__()
        self.features, self.apply_mask = features, ApplyMask(features)

    def forward(self, x):
        return self.apply_mask(x, self.features(x).tanh())


class Denoiser(nn.Module):
    """A user's model that passes a level, which needs the level that was calibrated for."""

    def __init__(self, layer, calibrate):
        super().__init__()
        self.layer, self.shrinkage, self.inverse = layer, Shrinkage(layer), ICWT(layer)
        if calibrate:
            self.shrinkage.calibrate(layer(_noisy()))

    def forward(self, x):
        return self.inverse(self.shrinkage(self.layer(x), noise=0.4))


def models(calibrate=False):
    """The models of the earlier formats, and those that need this release."""
    return {
        **format_2.models(),
        "mask": Masker(Scalogram(hop_length=16, compensate=True, signal_length=101, **ROWS)),
        "learned mask": Masker(Scalogram(hop_length=16, learn=BOTH, pad_value="silence", **ROWS)),
        "calibrated": Denoiser(CWT(boundary="zero", **ROWS), calibrate),
        "calibrated, two sides": Denoiser(MultirateCWT(negative_scales=True, **ROWS), calibrate),
        "loss with options": ScalogramLoss(
            [Morlet(5)], hop_lengths=[8], weights=(0.5, 2), dynamic_range=20, **ROWS
        ),
    }


def streams():
    layer = Scalogram(hop_length=8, boundary="edge", **ROWS)
    (stream := layer.stream()).push(pattern(2, 300))
    few_rows = CWT(f_min=0.1, f_max=0.15, n_scales=2, boundary="full")
    pair = few_rows.stream(), ICWT(few_rows).stream()
    pair[1].push(pair[0].push(pattern(200)))
    return {"pair": pair, "subclass": format_2.streams()["subclass"], "scalogram": stream}


def finish(held):
    if hasattr(held, "push"):
        return torch.cat([held.push(pattern(2, 50)), held.flush()], -1)
    return format_2.finish(held)


def labelled_series(n, seed):
    """Noisy tones (n, 8) at two frequencies, and the names (n,) of those."""
    index = np.arange(n) % 2
    noise = pattern(seed + n, 8).numpy()[seed:]
    return np.cos((0.5 + index[:, None]) * np.arange(8)) + noise, np.array([*"ab"])[index]


def load(name, **options):
    return format_1.load(f"{FOLDER.name}/{name}", **options)


def _save(name, value):
    torch.save(value, file := io.BytesIO())
    with lzma.open(FOLDER / name, "xb") as packed:
        packed.write(file.getvalue())


def _write_package():
    groups = {"masks": masks(), "programs": programs()}
    results = {key: {n: digest(run()) for n, run in group.items()} for key, group in groups.items()}
    results["noise"] = {name: format_1.flat(run()).detach() for name, run in noise_levels().items()}
    _save("results.pt.xz", results)
    built = {name: trained(model) for name, model in models(calibrate=True).items()}
    stored = {
        "states": {name: model.state_dict() for name, model in built.items()},
        "outputs": {name: digest(format_2.run(model)) for name, model in built.items()},
        "reprs": {name: repr(model) for name, model in built.items()},
        "streams": {name: digest(finish(held)) for name, held in streams().items()},
    }
    _save("states.pt.xz", stored)
    safetensors.torch.save_file(built["learned mask"].state_dict(), FOLDER / "mask.safetensors")
    optimiser = torch.optim.Adam(built["learned mask"].parameters())
    _save("modules.pt.xz", {**built, "optimiser": optimiser})
    _save("streams.pt.xz", streams())


def _write_classifiers():
    import sklearn

    from examples.classify.estimator import train
    from examples.classify.features import stft_banks, wavelet_banks

    stored, (new, _) = {}, labelled_series(12, 50)
    for banks in wavelet_banks, stft_banks:
        pipeline = train(*labelled_series(9, 0), banks)
        stored[banks.__name__] = {
            "pickle": pickle.dumps(pipeline),
            "scikit-learn": sklearn.__version__,
            "scores": torch.from_numpy(pipeline.decision_function(new)),
            "classes": pipeline.predict(new).tolist(),
        }
    _save("classifiers.pt.xz", stored)


def _write_denoisers(data_root):
    """Train the denoiser for four steps, on the records in the folder `data_root`."""
    import subprocess
    import sys

    from examples.denoise.model import Denoiser

    stored, x = {}, torch.sin(torch.arange(2048).double() ** 2 / 5000)[None].float()
    for method in "mask", "shrinkage":
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "data").symlink_to(Path(data_root).resolve())
            root = FOLDER.parents[2]
            arguments = (
                f"-m examples.denoise fit --config {root}/configs/denoise.yaml "
                f"--model.method {method} --model.channels 4 --data.batch_size 2 "
                "--data.epoch_size 8 --trainer.max_epochs 1 --trainer.limit_val_batches 1"
            )
            subprocess.run(
                [sys.executable, *arguments.split()],
                cwd=folder,
                env={"PYTHONPATH": str(root)},
                check=True,
            )
            (path,), (config,) = (Path(folder).rglob(n) for n in ("last.ckpt", "config.yaml"))
            stored[method] = {
                "config": config.read_text(),
                "checkpoint": torch.load(path),
                "output": Denoiser.load_from_checkpoint(path).eval()(x).detach(),
            }
    _save("examples.pt.xz", stored)


if __name__ == "__main__":
    import sys

    from tests.released.format_3 import cases  # So that pickles name this module, not `__main__`.

    cases._write_package()
    cases._write_classifiers()
    cases._write_denoisers(sys.argv[1])
