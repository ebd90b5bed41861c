"""Streams with a look-ahead, and masks that arrive in chunks."""

import pickle

import numpy as np
import pytest
import torch

from torchcwt import CWT, ApplyMask, Scalogram

from ..helpers import BOTH, BOUNDARIES, error, shake, short_signals, slow_everywhere

pytestmark = short_signals
ROWS = {"f_min": 0.05, "n_scales": 24, "hop_length": 16}
OPTIONS = [
    *({"boundary": boundary} for boundary in BOUNDARIES),
    {"causal": True, "f_max": 0.3},
    {"learn": BOTH, "compensate": True},
    {"wavelet": "ricker", "hop_length": 7},
]


def build(options):
    return shake(Scalogram(**ROWS | options), 0.02).requires_grad_(False)


def cut(x, seed, pieces=9):
    """Cut the last axis at random, into pieces of which some are empty."""
    ends = np.sort(np.random.default_rng(seed).integers(0, x.shape[-1] + 1, pieces - 2))
    return x.tensor_split([0, *ends.tolist()], -1)


def masked_live(stream, x, mask, seed=0):
    *frames, last = cut(mask, seed + 100, 10)
    results = [stream.push(*pair) for pair in zip(cut(x, seed), frames, strict=True)]
    return torch.cat([*results, stream.flush(last)], -1)


@pytest.mark.parametrize("lookahead", [0, 21])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_frame_is_that_of_the_signal_so_far(options, lookahead):
    layer, x = build(options), torch.randn(2, 4000)
    stream, whole, times = layer.stream(lookahead), layer(x), layer.times(4000).round().long()
    results, received = [], 0
    for chunk in cut(x, lookahead):
        results.append(stream.push(chunk))
        received += chunk.shape[-1]
        assert (
            not received
            or sum(r.shape[-1] for r in results) == (times + lookahead < received).sum()
        )
    found = torch.cat([*results, stream.flush()], -1)
    assert (found.shape, stream.latency) == (whole.shape, lookahead)
    for frame in (*range(40)[::13], -60, -2, -1):
        frame %= len(times)
        if (end := times[frame] + lookahead + 1) > 0:
            expected = layer(x[:, :end])[..., frame]
            assert (found[..., frame] - expected).abs().max() < 1e-4 * whole.max()


@pytest.mark.parametrize("lookahead", [0, 21])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@slow_everywhere
def test_a_hop_is_that_of_the_signal_and_the_mask_so_far(options, lookahead):
    layer, x = build(options), torch.randn(2, 4000)
    apply_mask, times = ApplyMask(layer), layer.times(4000).round().long().tolist()
    mask = torch.rand(layer(x).shape)
    found, again = (masked_live(apply_mask.stream(lookahead), x, mask, seed) for seed in (0, 1))
    assert torch.equal(found, again)
    first = next(i for i, time in enumerate(times) if time > 0)
    for frame in first, first + 3, first + 200:
        so_far, hop = (
            x[:, : times[frame] + lookahead + 1],
            slice(max(times[frame - 1], 0), times[frame]),
        )
        held = torch.arange(len(layer.times(so_far.shape[-1]))).clamp(max=frame)
        assert (found[:, hop] - apply_mask(so_far, mask[..., held])[:, hop]).abs().max() < 2e-4
    assert torch.equal(masked_live(apply_mask.stream(lookahead), x, torch.ones_like(mask)), x)


@pytest.mark.parametrize("length", [1, 50, 5001])
@pytest.mark.parametrize("options", OPTIONS[1:], ids=str)
def test_without_a_lookahead_the_streams_give_the_whole_signals_result(options, length):
    layer, x = build(options), torch.randn(2, length)
    apply_mask, stream, mask = ApplyMask(layer), layer.stream(), torch.rand(layer(x).shape)
    frames = torch.cat([*map(stream.push, cut(x, 0)), stream.flush()], -1)
    assert (frames - layer(x)).abs().max() < 1e-4 * max(layer(x).max(), 1e-3)
    found = masked_live(apply_mask.stream(), x, mask)
    assert (found - apply_mask(x, mask)).abs().max() < 2e-4
    assert torch.equal(found, masked_live(apply_mask.stream(), x, mask, 1))


@pytest.mark.parametrize("lookahead", [None, 0, 40])
@pytest.mark.parametrize("boundary", ["symmetric", "zero"])
def test_the_latency_and_the_memory(boundary, lookahead):
    layer = build({"boundary": boundary})
    frames, cleaner = layer.stream(lookahead), ApplyMask(layer).stream(lookahead)
    assert lookahead is None or cleaner.latency == lookahead + 16
    returned, sizes = 0, []
    for i in range(1, 600):
        frames.push(chunk := torch.randn(16))
        returned += cleaner.push(chunk, torch.ones(24, 1)).shape[-1]
        assert 16 * i - cleaner.latency <= returned
        kept = frames._buffer, cleaner._samples.values, cleaner._frames.values
        sizes.append(sum(t.untyped_storage().nbytes() for t in kept))
    assert max(sizes[450:]) <= max(sizes[:450])


def test_sources_complex_masks_and_two_sides():
    for layer, x, shape, dtype in [
        (build({}), torch.randn(2, 3, 1, 500), (2, 3, 4, 24, 32), torch.float32),
        (CWT(**ROWS), torch.randn(500).double(), (26, 32), torch.complex128),
        (build({"negative_scales": True}), torch.randn(3, 500) + 1j, (3, 2, 1, 32), torch.float32),
    ]:
        mask, apply_mask = torch.rand(shape, dtype=dtype), ApplyMask(layer)
        assert error(masked_live(apply_mask.stream(), x, mask), apply_mask(x, mask)) < 1e-4


def test_a_refused_push_loses_nothing_and_a_pickle_goes_on():
    apply_mask, x, mask = ApplyMask(build({})), torch.randn(2, 800), torch.rand(2, 24, 50)
    stream = apply_mask.stream(8)
    head = [stream.push(x[:, :300]), stream.push(x[:, :0], mask[..., :20])]
    for call, message in [
        (lambda: stream.push(x[:1], None), "chunk is .* but this stream"),
        (lambda: stream.push(x, mask[:, :5]), "mask is .* but this stream"),
        (lambda: stream.flush(mask), "70 frames, but 300 samples have 19"),
        (lambda: apply_mask.stream().push(x, mask[:, :5]), "mask has shape"),
        (lambda: apply_mask.stream(-1), "lookahead=-1"),
        (lambda: build({}).stream(0.5), "lookahead=0.5"),
        (build({"boundary": "periodic"}).stream, "pass a lookahead"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    stream = pickle.loads(pickle.dumps(stream))
    found = torch.cat([*head, stream.push(x[:, 300:]), stream.flush(mask[..., 20:])], -1)
    assert torch.equal(found, masked_live(apply_mask.stream(8), x, mask))
    with pytest.raises(ValueError, match="has been flushed"):
        stream.push(x)
    assert apply_mask.stream(0).flush().shape == (0,)
