"""Programs that use what commit 00e9817 added to the interface, and the writer of their fixtures.

The files beside this one were written at that commit, by `python -m tests.released.format_2.cases`.
They stand for what users have stored in format 2, so never write them again.
"""

import io
import itertools
import lzma
from functools import partial
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from matplotlib.figure import Figure
from torch import nn

from torchcwt import (
    CWT,
    ICWT,
    Coherence,
    MultirateCWT,
    PyWavelet,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Synchrosqueezing,
    functional,
    plot,
    significance,
)

from .. import cases as format_1
from ..cases import BOTH, ROWS, digest, pattern, trained

FOLDER = Path(__file__).parent
WIDE = {"f_min": 0.025, "f_max": 0.3, "n_scales": 24}
HIGH = {"f_min": 0.2, "f_max": 0.4, "n_scales": 9}
LENGTHS = [101, 40]


def two_tones(length=200):
    t = torch.arange(length, dtype=torch.float64)
    return torch.cos(0.3 * t + 4e-4 * t**2) + 0.7 * torch.cos(1.3 * t) + 0.01 * pattern(2, length)


def transforms():
    """By name, what builds each forward layer whose options are new in this release."""
    kinds = CWT, MultirateCWT, partial(Scalogram, hop_length=24)
    builders = [
        partial(kind, wavelet, boundary=boundary, **ROWS)
        for kind, wavelet, boundary in itertools.product(
            kinds, ("morlet", "dog", "vr"), ("reflect", "edge")
        )
    ]
    names = "morl", "mexh", "gaus3", "cmor1.5-1.0", "gmw", "amor", PyWavelet("gaus2")
    builders += [partial(CWT, name, **ROWS) for name in names]
    builders += [
        partial(CWT, shapes=[4, 5, 6, 7, 8, 9, 10, 11, 12], **ROWS),
        partial(CWT, "morse", shapes=9, learn=BOTH, **ROWS),
        partial(CWT, causal=True, boundary="edge", **ROWS),
        partial(MultirateCWT, "paul", shapes=6, **ROWS),
        partial(Scalogram, hop_length=16, compensate=True, learn=BOTH, **ROWS),
        partial(Scalogram, n_frames=7, **ROWS),
        partial(Scalogram, n_frames=7, signal_length=101, boundary="full", **ROWS),
    ]
    return {f"{b.func.__name__}{b.args}{b.keywords}": b for b in builders}


def _with_gradients(layer, *signals, **options):
    signals = [x.clone().requires_grad_() for x in signals]
    y = format_1.flat(trained(layer.double())(*signals, **options))
    return y, *torch.autograd.grad(y @ pattern(len(y)), [*signals, *layer.parameters()])


def _ridges_and_modes(**options):
    layer = Synchrosqueezing(**WIDE, **options)
    s = layer(two_tones())
    ridges = layer.ridges(s, count=2)
    return ridges, layer.modes(s, ridges), layer.modes(s, ridges, 0.5), layer.inverse(s)


def _padded_round_trip():
    layer = CWT(**ROWS)
    c = layer(pattern(2, 101), LENGTHS)
    return c, ICWT(layer)(c * pattern(*c.shape), lengths=LENGTHS)


def _retrieved(layer):
    output = layer(two_tones())
    bands = [c.abs() for c in output] if isinstance(output, tuple) else output.abs()
    return tuple(functional.from_magnitude(layer, bands, 200, steps) for steps in (0, 3))


def _calibrated(per_row):
    layer = CWT(boundary="full", **ROWS)
    return Shrinkage(layer).double().calibrate(layer(pattern(2, 300)), per_row=per_row).thresholds


def _functional():
    c, rows = functional.cwt(pattern(50, 2).numpy(), dim=0, return_frequencies=True, **ROWS)
    return tuple(map(torch.as_tensor, (c, rows, functional.icwt(c, dim=0, **ROWS))))


def _image(draw, layer, *signals):
    ax = draw(layer, layer(*signals), start=3, time_unit="years", ax=Figure().subplots())
    values = ax.collections[0].get_array().data, ax.get_xlim(), ax.get_ylim()
    return tuple(torch.tensor(np.array(value), dtype=torch.float64) for value in values)


def programs():
    """By name, programs that return float64 tensors."""
    x, y = two_tones(), pattern(2, 200)
    short, other = pattern(2, 101), pattern(2, 101).flip(0)
    squeezed, coherent = partial(Synchrosqueezing, **WIDE), partial(Coherence, **WIDE)
    return {
        "squeezed": lambda: _with_gradients(squeezed(), x),
        "squeezed, order 2": lambda: _with_gradients(squeezed("morse", order=2), x),
        "squeezed, learned": lambda: _with_gradients(squeezed(learn=BOTH, boundary="zero"), x),
        "ridges and modes": _ridges_and_modes,
        "ridges and modes, order 2": lambda: _ridges_and_modes(order=2),
        "coherence": lambda: _with_gradients(coherent(), x, y),
        "coherence, periodic": lambda: _with_gradients(coherent(boundary="periodic"), x, y),
        "coherence, learned": lambda: _with_gradients(coherent(octaves=1, learn=BOTH), x, y),
        "power level": lambda: significance.power(CWT(**ROWS), 0.6, 2),
        "frame level": lambda: significance.power(Scalogram(hop_length=8, **ROWS), -0.3, p=0.9),
        "global level": lambda: significance.global_power(CWT("ricker", **ROWS), 300, 0.6),
        "cross level": lambda: significance.cross_power(CWT(**ROWS), (0.6, 0.1), (2, 3)),
        "lag1": lambda: significance.lag1(torch.cat([x, y.cumsum(-1)])),
        "from a CWT's magnitudes": lambda: _retrieved(CWT(**WIDE)),
        "from multirate magnitudes": lambda: _retrieved(MultirateCWT(**WIDE)),
        "from a scalogram": lambda: _retrieved(Scalogram(hop_length=8, **WIDE)),
        "padded round trip": _padded_round_trip,
        "padded scalogram": lambda: _with_gradients(
            Scalogram(hop_length=8, log=True, **ROWS), short, lengths=LENGTHS
        ),
        "padded loss": lambda: _with_gradients(
            ScalogramLoss(compensate=True, **HIGH), short, other, lengths=LENGTHS
        ),
        "calibrated": lambda: _calibrated(False),
        "calibrated per row": lambda: _calibrated(True),
        "functional": _functional,
        "row frequencies": lambda: CWT(**ROWS).row_frequencies,
        "shapes": lambda: CWT(shapes=lambda f: 20 * f + 4, **ROWS).shapes,
        "picture of a scalogram": lambda: _image(plot.scalogram, CWT(**WIDE), x[0]),
        "picture of a squeezed transform": lambda: _image(plot.synchrosqueezing, squeezed(), x[0]),
        "picture of coherence": lambda: _image(plot.coherence, coherent(), x[0], y[0]),
    }


def coherence_levels():
    """These come from random surrogates, which differ between processors and versions of torch."""
    generator = torch.Generator().manual_seed(0)
    return significance.coherence(Coherence(**ROWS), 300, (0.5, 0.2), generator, surrogates=300)


def models():
    """The models of format 1, and those that need this release."""
    shaped = CWT(shapes=7, boundary="edge", learn=BOTH, signal_length=101, **ROWS)
    return {
        **format_1.models(),
        "shaped": nn.Sequential(shaped, Shrinkage(shaped, noise=0.3), ICWT(shaped)),
        "named wavelet": CWT("cmor1.5-1.0", boundary="reflect", learn="scales", **ROWS),
        "frames": Scalogram(n_frames=9, compensate=True, learn="shape", **ROWS),
        "compensated loss": ScalogramLoss(compensate=True, reduction="none", eps=1e-3, **HIGH),
        "squeezed": Synchrosqueezing(order=2, learn=BOTH, **ROWS),
        "coherence": Coherence(octaves=1, learn="scales", **ROWS),
    }


def run(model):
    x = pattern(2, 101)
    return model(x, x.flip(0)) if isinstance(model, Coherence) else format_1.run(model)


class Monitor(Scalogram):
    """A user's subclass that keeps a stream of itself."""

    def __init__(self):
        super().__init__(hop_length=8, log=True, causal=True, learn="scales", **ROWS)
        self.live = self.stream()


def streams():
    """By name, objects that hold streams which are part of the way through a signal."""
    monitor = trained(Monitor())
    monitor.live.push(pattern(100))
    return {"pair": format_1.streams(), "subclass": monitor}


def finish(held):
    if isinstance(held, tuple):
        return format_1.finish(*held)
    return torch.cat([held.live.push(pattern(50)), held.live.flush()], -1)


def load(name, **options):
    return format_1.load(f"{FOLDER.name}/{name}", **options)


def save(name, value):
    torch.save(value, file := io.BytesIO())
    with lzma.open(FOLDER / name, "xb") as packed:
        packed.write(file.getvalue())


def _write():
    results = {name: format_1.results(build()) for name, build in transforms().items()}
    outputs = {name: digest(program()) for name, program in programs().items()}
    save(
        "results.pt.xz", {"transforms": results, "programs": outputs, "levels": coherence_levels()}
    )
    built = {name: trained(model) for name, model in models().items()}
    stored = {
        "states": {name: model.state_dict() for name, model in built.items()},
        "outputs": {name: digest(run(model)) for name, model in built.items()},
        "reprs": {name: repr(model) for name, model in built.items()},
        "streams": {name: digest(finish(held)) for name, held in streams().items()},
    }
    save("states.pt.xz", stored)
    safetensors.torch.save_file(built["shaped"].state_dict(), FOLDER / "shaped.safetensors")
    parts = built["fixed"][0].split(built["fixed"][0](pattern(5)))
    optimiser = torch.optim.Adam(built["learned"].parameters())
    save("modules.pt.xz", {**built, "parts": parts, "optimiser": optimiser})
    save("streams.pt.xz", streams())


if __name__ == "__main__":
    from tests.released.format_2 import cases  # So that pickles name this module, not `__main__`.

    cases._write()
