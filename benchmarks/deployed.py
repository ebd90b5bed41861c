"""Timing the layers in onnxruntime, and their live streams, on one thread.

`python -m benchmarks.deployed` prints this table alone.
"""

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import torch
from torch import Tensor, nn

from torchcwt import ApplyMask, Morlet, Scalogram

from .comparing import OURS, Line, longer
from .timing import Run, Timer

_RATE, _CHUNK = 16_000, 160
# onnxruntime's FFT is several times as fast if its size is a power of two.
_MEL_SIZES = 400, 512
_Audio = partial(Scalogram, Morlet(12), sample_rate=_RATE, f_min=60, log=True)


class _LogMel(nn.Module):
    """Has the operations and the sizes of a log-mel spectrogram, from (batch, T) to 80 rows."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self.window = size, nn.Buffer(torch.hann_window(size))
        self.bands = nn.Buffer(torch.rand(80, size // 2 + 1))

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.stft(x, self.size, 160, window=self.window, return_complex=True)
        return (self.bands @ torch.view_as_real(spectrum).square().sum(-1)).clamp(min=1e-10).log()


def _in_onnxruntime(model: nn.Module, *inputs: Tensor) -> tuple[Callable[[], list], int]:
    """Return a run of the exported model on `inputs`, and the bytes of its files."""
    import onnxruntime

    options, dynamic = onnxruntime.SessionOptions(), torch.export.Dim.DYNAMIC
    options.intra_op_num_threads = 1
    shapes = None if isinstance(model, _LogMel) else [{x.ndim - 1: dynamic} for x in inputs]
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "model.onnx"
        torch.onnx.export(model.eval(), inputs, path, dynamic_shapes=shapes, verbose=False)
        session = onnxruntime.InferenceSession(path, options)
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
    feed = {node.name: x.numpy() for node, x in zip(session.get_inputs(), inputs, strict=True)}
    return partial(session.run, None, feed), size


def _live(features: Scalogram, x: Tensor) -> Run:
    frames, cleaner = features.stream(_CHUNK), ApplyMask(features).stream(_CHUNK)
    return lambda: [cleaner.push(c, frames.push(c).sigmoid()) for c in x.split(_CHUNK, -1)]


def lines(timer: Timer) -> Iterator[Line]:
    x, one_thread = torch.randn(1, _RATE), replace(timer, threads=1)
    front_end, features = (
        _Audio(n_scales=80, hop_length=160),
        _Audio(hop_length=128, compensate=True),
    )
    peers = {f"log-mel of {n} points": _in_onnxruntime(_LogMel(n), x)[0] for n in _MEL_SIZES}
    runs: dict[str, Run] = {}
    for name, model, inputs in (
        ("`Scalogram`", front_end, [x]),
        ("`ApplyMask`", ApplyMask(features), [x, features(x).sigmoid()]),
    ):
        (run, size), expected = _in_onnxruntime(model, *inputs), model(*inputs)
        error = (torch.from_numpy(run()[0]) - expected).abs().max() / expected.abs().max()
        runs[f"{name} in onnxruntime ({size / 1e6:.2f} MB, error {error:.0e})"] = run
    t = one_thread.medians({**peers, **runs, OURS: _live(features, x)})
    torch.set_num_threads(timer.threads)
    for name, peer in product(runs, peers):
        yield longer(name, t, peer, name)
    yield longer("both streams, in chunks of 10 ms", {**t, "real time": 1}, "real time")


if __name__ == "__main__":
    for line in lines(Timer(torch.device("cpu"), 15, 1)):
        print(*line, sep=" | ")
