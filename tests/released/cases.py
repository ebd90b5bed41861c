"""Programs written against the released interface, and the writer of their fixtures.

The files beside this one were written by `python -m tests.released.cases` at commit bde848b. They
stand for what users have stored, so never write them again.
"""

import io
import itertools
import lzma
from functools import partial
from pathlib import Path

import torch
from torch import nn

from torchcwt import (
    CWT,
    DOG,
    ICWT,
    Morlet,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Wavelet,
)

FOLDER = Path(__file__).parent
ROWS = {"f_min": 0.1, "f_max": 0.4, "n_scales": 9}
BOTH = ("scales", "shape")


class LogNormal(Wavelet):
    analytic = True

    def __init__(self, sharpness):
        self.sharpness = sharpness

    def __repr__(self):
        return f"LogNormal({self.sharpness})"

    def spectrum(self, omega):
        return torch.exp(-self.sharpness * torch.log(omega) ** 2)


class Scaled(CWT):
    """A user's subclass, with an attribute, a parameter, a buffer and a child of its own."""

    def __init__(self, factor):
        super().__init__(learn="scales", **ROWS)
        self.factor, self.gain = factor, nn.Parameter(torch.ones(()))
        self.offset, self.first = nn.Buffer(torch.tensor(0.5)), nn.Tanh()

    def forward(self, x):
        return super().forward(self.first(x) + self.offset) * self.factor * self.gain


def doubled(module, inputs, output):
    return 2 * output


def pattern(*shape):
    """Like noise, but the same with every torch."""
    count = torch.Size(shape).numel()
    return torch.sin(torch.arange(1, count + 1, dtype=torch.float64) ** 2).view(shape)


def trained(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.1 * pattern(*parameter.shape)
    return module


def transforms():
    """By name, what builds each forward layer."""
    wavelets = "morlet", "morse", "paul", "bump", DOG(1), "dog", "ricker", "vr"
    kinds = CWT, MultirateCWT, partial(Scalogram, hop_length=24)
    boundaries = "symmetric", "periodic", "zero", "full"
    builders = [
        partial(kind, wavelet, boundary=boundary, **ROWS)
        for kind, wavelet, boundary in itertools.product(kinds, wavelets, boundaries)
    ]
    for options in (
        {"norm": "energy"},
        {"norm": 0.5, "sample_rate": 2},
        {"compensate": False},
        {"hop_length": 7},
        {"oversample": 2},
        {"oversample": 3, "hop_length": 2, "boundary": "zero"},
        {"negative_scales": True},
        {"causal": True},
        {"causal": True, "boundary": "full", "wavelet": "vr"},
        {"causal": True, "boundary": "full", "learn": BOTH},
        {"learn": BOTH},
        {"learn": "scales", "wavelet": "ricker", "boundary": "zero"},
        {"learn": "shape", "wavelet": "morse", "norm": "energy", "boundary": "periodic"},
        {"signal_length": 101},
    ):
        builders.append(partial(CWT, **ROWS, **options))
    builders += [
        partial(CWT),
        partial(CWT, "dog", scales=[0.4, 1, 2, 4]),
        partial(CWT, frequencies=[20, 45, 30], sample_rate=100),
        partial(MultirateCWT, compensate=False, negative_scales=True),
        partial(Scalogram, hop_length=160),
        partial(Scalogram, hop_length=1, power=1, log=True, eps=1e-3, **ROWS),
        partial(Scalogram, hop_length=48, causal=True, **ROWS),
        partial(Scalogram, hop_length=32, learn=BOTH, f_min=0.01, n_scales=12),
        partial(Scalogram, hop_length=32, negative_scales=True, **ROWS),
    ]
    return {f"{b.func.__name__}{b.args}{b.keywords}": b for b in builders}


def results(layer):
    """All that a forward layer and its inverse give, in float64."""
    layer, x = trained(layer.double()), pattern(2, 101)
    x = (torch.complex(x, x.flip(0)) if layer.negative_scales else x).requires_grad_()

    def gradients(y):
        return torch.autograd.grad(flat(y) @ pattern(len(flat(y))), [x, *layer.parameters()])

    found = {"times": layer.times(101), "frequencies": layer.frequencies}
    found |= {"scales": layer.scales, "delays": layer.delays, "filters": layer.filters(32)}
    found["bounds"] = torch.tensor(layer.frame_bounds(101), dtype=torch.float64)
    found["output"] = y = layer(x)
    found["gradients"] = gradients(y)
    if not isinstance(layer, Scalogram) and getattr(layer, "hop_length", 1) == 1:
        for method in "quadrature", "exact":
            inverse = ICWT(layer, method)
            inverse(y, 101)  # At bde848b a learned causal inverse has no gradient at first.
            y = layer(x)
            masked = [c * pattern(*c.shape) for c in (y if isinstance(y, tuple) else [y])]
            found[method] = inverse(masked if isinstance(y, tuple) else masked[0], 101)
        found["inverse gradients"] = gradients(found["exact"])
    return {name: digest(value) for name, value in found.items()}


def flat(value):
    parts = [t.flatten() for t in (value if isinstance(value, tuple) else [value])]
    return torch.cat([torch.cat([t.real, t.imag]) if t.is_complex() else t for t in parts])


def digest(value):
    """The count of the values, and eight sums that each depend on all of them."""
    values = flat(value).detach()
    return [len(values), *(pattern(8, len(values)) @ values).tolist()]


def models():
    """Every public layer, as users put them into models."""

    def denoiser(layer, method="exact", **options):
        return nn.Sequential(layer, Shrinkage(layer, noise=0.3, **options), ICWT(layer, method))

    hooked = CWT(**ROWS)
    hooked.register_forward_hook(doubled)
    return {
        "fixed": denoiser(CWT(signal_length=101, **ROWS)),
        "learned": denoiser(CWT(learn=BOTH, **ROWS), mode="soft", factor=1.5),
        "frozen": CWT(learn="shape", hop_length=3, **ROWS).double().requires_grad_(False).eval(),
        "causal": denoiser(CWT(causal=True, boundary="full", learn="scales", **ROWS)),
        "above Nyquist": denoiser(CWT("dog", scales=[0.4, 1, 2], norm=0.5), "quadrature"),
        "own wavelet": CWT(LogNormal(20), oversample=2, compensate=False, **ROWS),
        "multirate": denoiser(MultirateCWT(negative_scales=True, sample_rate=2, **ROWS)),
        "scalogram": Scalogram(hop_length=16, power=1, log=True, eps=0.01, learn=BOTH, **ROWS),
        "loss": ScalogramLoss([Morlet(), "dog"], hop_lengths=[4, 16], reduction="sum", **ROWS),
        "subclass": Scaled(3),
        "hooked": hooked,
    }


def run(model):
    x = pattern(2, 101)
    return model(x, x.flip(0)) if isinstance(model, ScalogramLoss) else model(x)


def streams():
    """A forward and an inverse stream, part of the way through a signal."""
    layer = CWT(boundary="full", **ROWS)
    forward, inverse = layer.stream(), ICWT(layer).stream()
    inverse.push(forward.push(pattern(3000)))
    return forward, inverse


def finish(forward, inverse):
    return torch.cat([inverse.push(forward.flush()), inverse.flush()])


def load(name, **options):
    return torch.load(io.BytesIO(lzma.decompress((FOLDER / name).read_bytes())), **options)


def _write():
    def save(name, value):
        torch.save(value, file := io.BytesIO())
        with lzma.open(FOLDER / name, "xb") as packed:
            packed.write(file.getvalue())

    save("results.pt.xz", {name: results(build()) for name, build in transforms().items()})
    built = {name: trained(model) for name, model in models().items()}
    outputs = {name: digest(run(model)) for name, model in built.items()}
    outputs["streams"] = digest(finish(*streams()))
    states = {name: model.state_dict() for name, model in built.items()}
    reprs = {name: repr(model) for name, model in built.items()}
    save("states.pt.xz", {"states": states, "outputs": outputs, "reprs": reprs})
    parts = built["fixed"][0].split(built["fixed"][0](pattern(5)))
    optimiser = torch.optim.Adam(built["learned"].parameters())
    save("modules.pt.xz", {**built, "streams": streams(), "parts": parts, "optimiser": optimiser})


if __name__ == "__main__":
    from tests.released import cases  # So that pickles name this module, not `__main__`.

    cases._write()
