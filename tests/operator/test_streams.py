import numpy as np
import pytest
import torch

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram

from ..helpers import BAND, BOTH, FAMILIES, SMALL, error, shake, short_signals


def chunks(x, seed=0, sizes=(0, 1, 1, 5, 64, 333, 1000)):
    rng, start = np.random.default_rng(seed), 0
    while start < x.shape[-1]:
        yield x[..., start : (start := start + rng.choice(sizes))]


def joined(stream, pieces):
    return torch.cat([*map(stream.push, pieces), stream.flush()], -1)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", ["zero", "full", "edge"])
@pytest.mark.parametrize("causal", [False, True])
def test_joined_up_it_is_the_offline_layer(name, boundary, causal):
    options = {"wavelet": FAMILIES[name], "boundary": boundary, "causal": causal, "n_scales": 5}
    options |= {"f_min": 0.08, "f_max": 0.45}
    # The residual row of DOG(1) never dies out, so no window holds all of its answer to an offset.
    # Held ends are one.
    x = torch.randn(2, 3001) + (name != "dog1")
    rows = {"compensate": (name, boundary, causal) != ("dog1", "edge", False), **options}
    for layer in CWT(**rows), CWT(hop_length=7, **rows), Scalogram(hop_length=50, **options):
        assert error(joined(layer.stream(), chunks(x)), layer(x)) < 1e-5


@short_signals
@pytest.mark.parametrize(
    "layer",
    [
        CWT(boundary="zero", oversample=3, hop_length=2, **BAND),
        CWT(boundary="full", hop_length=3000, **BAND),
        CWT(boundary="edge", hop_length=3000, **BAND),
        Scalogram(boundary="edge", hop_length=50, causal=True, **BAND),
        CWT(boundary="zero", negative_scales=True, compensate=False, **BAND),
        shake(CWT(boundary="zero", learn=BOTH, **SMALL)),
        Scalogram(boundary="zero", hop_length=441, log=True, power=1, **BAND),
    ],
    ids=repr,
)
@pytest.mark.parametrize("length", [1, 100, 4000])
def test_other_options_and_short_signals(layer, length):
    x = torch.randn(length, dtype=torch.complex128 if layer.negative_scales else torch.float64)
    assert (joined(layer.stream(), chunks(x)) - layer(x)).norm() < 1e-5 * max(layer(x).norm(), 1)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("causal", [False, True])
def test_a_stream_piped_into_the_inverse_gives_the_signal_back(name, causal):
    layer, x = (
        CWT(FAMILIES[name], boundary="full", causal=causal, f_min=0.1, f_max=0.3),
        torch.randn(2, 6000) + 3,
    )
    forward, inverse = layer.stream(), ICWT(layer).stream()
    pieces = [inverse.push(forward.push(chunk)) for chunk in chunks(x)]
    assert sum(piece.shape[-1] for piece in pieces) == max(
        6000 - forward.latency - inverse.latency, 0
    )
    y = torch.cat([*pieces, inverse.push(forward.flush()), inverse.flush()], -1)
    assert error(y, x) < 1e-5


@short_signals
@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "zero"},
        {"boundary": "full"},
        {"boundary": "edge"},
        {"boundary": "edge", "causal": True},
        {"boundary": "zero", "wavelet": "vr"},
        {"boundary": "zero", "causal": True},
        {"boundary": "zero", "oversample": 2, "compensate": False},
        {"boundary": "full", "negative_scales": True, "n_scales": 3},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["exact", "quadrature"])
def test_the_inverse_of_edited_coefficients_is_the_offline_one(options, method):
    layer = CWT(**{**SMALL, **options})
    for length in 20, 6000:
        c = layer(torch.randn(length))
        c, inverse = c * torch.rand(c.shape), ICWT(layer, method)
        assert (
            error(joined(inverse.stream(), chunks(c, sizes=(0, 1, 333, 1000))), inverse(c)) < 1e-5
        )


@pytest.mark.parametrize(
    "layer",
    [
        CWT(causal=True, **SMALL),
        CWT(boundary="zero", **SMALL),
        CWT(boundary="zero", hop_length=4, **SMALL),
        Scalogram(boundary="zero", hop_length=10, **SMALL),
        Scalogram(causal=True, hop_length=10, **SMALL),
    ],
    ids=repr,
)
def test_latency_is_true(layer):
    stream, returned = layer.stream(), 0
    assert (stream.latency == 0) == layer.causal
    for t in range(stream.latency + 25):
        returned += stream.push(torch.randn(1)).shape[-1]
        assert returned == len(range(0, t + 1 - stream.latency, layer.hop_length))


def test_state_is_bounded_and_belongs_to_the_stream():
    layer = CWT(boundary="full", **SMALL)
    x, streams, outputs = torch.randn(2, 20_000), [layer.stream(), layer.stream()], [[], []]
    inverse, scratch = ICWT(layer).stream(), torch.empty(500)
    for pieces in x.split(500, -1):
        for stream, piece, output in zip(streams, pieces, outputs, strict=True):
            output.append(stream.push(scratch.copy_(piece)))  # As an audio callback reuses it.
        inverse.push(outputs[0][-1])
        assert streams[0]._buffer.untyped_storage().nbytes() < 4 * 1000
        assert inverse._buffer.shape[-1] < 2000
    got = [torch.cat([*o, s.flush()], -1) for o, s in zip(outputs, streams, strict=True)]
    assert error(torch.stack(got), layer(x)) < 1e-5


def test_a_refused_chunk_changes_nothing():
    layer, x = CWT(boundary="zero", check_finite=True, **SMALL), torch.randn(2, 2000)
    stream = layer.stream()
    head = stream.push(x[:, :900])
    for bad in x[:1], x.double(), x.to("meta"), x * torch.nan, x + 0j, x.numpy(), x[0, 0]:
        with pytest.raises((ValueError, TypeError), match="chunk"):
            stream.push(bad)
    assert error(torch.cat([head, joined(stream, [x[:, 900:]])], -1), layer(x)) < 1e-5
    with pytest.raises(ValueError, match="has been flushed; start another"):
        stream.push(x)


def test_nothing_in_gives_nothing_out():
    layer = CWT(boundary="full", **SMALL)
    assert layer.stream().flush().shape == (7, 0)
    assert joined(layer.stream(), [torch.zeros(3, 0)]).shape == (3, 7, 0)
    assert ICWT(layer).stream().flush().shape == (0,)
    with pytest.raises(ValueError, match="stream a CWT"):
        ICWT(MultirateCWT(boundary="full")).stream()
