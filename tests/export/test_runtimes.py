"""Each "yes" in the table of docs/guides/deployment.md, and the errors for each "no"."""

import math
import re
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.export import Dim

from torchcwt import Morlet, MultirateCWT, NoiseSuppressor, Scalogram
from torchcwt.export import as_convolutions

from ..helpers import BOTH, shake, short_signals
from .models import (
    ComplexMasker,
    Live,
    Masker,
    SelfCalibrating,
    assert_close,
    denoiser,
    half_silent,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(torch.__version__ < "2.13", reason="needs newer exporters"),
    short_signals,
]
BATCH, BATCH_AND_LENGTH = {0: Dim.DYNAMIC}, {0: Dim("batch"), 1: Dim("length")}
FEW = {"f_min": 0.15, "n_scales": 8}


def in_onnxruntime(model, length, dynamic, folder, batch=2):
    x, path = torch.randn(batch, length), folder / "model.onnx"
    torch.onnx.export(model.eval(), (x,), path, dynamic_shapes=[dynamic], verbose=False)
    return loaded(path)


def loaded(path):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    return lambda x: session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]


@pytest.mark.parametrize(
    "build",
    [
        partial(Masker, learn=BOTH, compensate=True),
        partial(ComplexMasker, 7, boundary="reflect", **FEW),
        partial(Masker, 8, causal=True, learn="scales", boundary="edge", **FEW),
        partial(Scalogram, "ricker", hop_length=157, boundary="periodic", power=1),
        partial(Scalogram, hop_length=8, boundary="full", negative_scales=True, **FEW),
        partial(Scalogram, hop_length=8, dynamic_range=30, log=True, **FEW),
    ],
)
def test_onnx_at_any_length(build, tmp_path):
    run = in_onnxruntime(model := shake(build(), 0.02), 1000, BATCH_AND_LENGTH, tmp_path)
    for shape in (1, 25), (3, 1000), (2, 2345):
        assert_close(run(x := half_silent(*shape)), model(x))


@pytest.mark.parametrize("build", [Masker, partial(ComplexMasker, 7, **FEW), denoiser])
def test_onnx_from_a_batch_of_one(build, tmp_path):
    dynamic = BATCH if build is denoiser else BATCH_AND_LENGTH
    run = in_onnxruntime(model := build(), 301, dynamic, tmp_path, batch=1)
    assert_close(run(x := torch.randn(3, 301)), model(x))


def test_onnx_from_an_exported_program(tmp_path):
    model, x = Masker(8, **FEW).eval(), torch.randn(2, 301)
    program = torch.export.export(as_convolutions(model), (x,))
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    assert_close(loaded(tmp_path / "model.onnx")(x), model(x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("build", [Masker, denoiser])
def test_the_older_onnx_exporter_is_refused(build, tmp_path):
    with pytest.raises(ValueError, match="pass dynamo=True"):
        torch.onnx.export(build(), (torch.randn(2, 301),), tmp_path / "model.onnx", dynamo=False)


def test_onnx_takes_the_suppressor_at_any_length(tmp_path):
    run = in_onnxruntime(
        model := NoiseSuppressor(sample_rate=8000), 3000, BATCH_AND_LENGTH, tmp_path
    )
    for shape in (1, 25), (3, 12_345):
        x = torch.randn(shape) * (1 + 5 * (torch.arange(shape[1]) % 4000 < 900))
        assert (torch.tensor(run(x)) - model(x)).abs().max() < 1e-3 * x.abs().max()


def test_onnx_keeps_eps_and_is_small(tmp_path):
    layer = Scalogram(
        Morlet(12), sample_rate=16000, f_min=60, n_scales=80, hop_length=160, log=True
    )
    run, x = in_onnxruntime(layer, 16000, BATCH_AND_LENGTH, tmp_path), half_silent(1, 16000)
    assert abs(run(0 * x) - math.log(1e-10)).max() < 1e-5
    assert abs(run(x) - layer(x).numpy())[:, 1:].max() < 0.5
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 1e6


@pytest.mark.parametrize(
    "build",
    [
        denoiser,
        partial(denoiser, learn=BOTH, boundary="reflect", n_scales=3),
        partial(denoiser, wavelet="dog", boundary="full", n_scales=3),
        partial(denoiser, MultirateCWT, boundary="periodic", n_scales=4),
        partial(Scalogram, hop_length=16, f_min=0.3, f_max=0.49, n_scales=2, log=True),
        partial(Scalogram, n_frames=9, **FEW),
    ],
)
def test_onnx_at_one_length(build, tmp_path):
    run = in_onnxruntime(model := shake(build(), 0.02), 301, BATCH, tmp_path)
    assert_close(run(x := torch.randn(3, 301)), model(x))


@pytest.mark.parametrize(
    ("build", "dynamic", "remedy"),
    [
        (partial(denoiser, boundary="zero"), BATCH, "boundary="),
        (denoiser, BATCH_AND_LENGTH, "one length"),
        (SelfCalibrating, BATCH, "calibrate before the export"),
        (Live, None, "keeps its state in Python"),
        (partial(Scalogram, f_min=0.3, f_max=0.49), BATCH_AND_LENGTH, "lower f_max"),
    ],
)
def test_onnx_refuses_with_a_remedy(build, dynamic, remedy, tmp_path):
    with pytest.raises(torch.onnx.OnnxExporterError, match=remedy):
        in_onnxruntime(build(), 301, dynamic, tmp_path)


class AllLayers(nn.Module):
    def __init__(self):
        super().__init__()
        self.masker, self.denoiser = Masker(8, **FEW), denoiser(n_scales=4)

    def forward(self, x):
        return self.denoiser(self.masker(x))


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize("dynamic", [BATCH, None])
def test_aotinductor(dynamic, tmp_path):
    model, path = AllLayers().eval(), str(tmp_path / "model.pt2")
    with torch.no_grad():
        program = torch.export.export(model, (torch.randn(2, 300),), dynamic_shapes=[dynamic])
        torch._inductor.aoti_compile_and_package(program, package_path=path)
    x = torch.randn(3 if dynamic else 2, 300)
    assert_close(torch._inductor.aoti_load_package(path)(x), model(x))


@pytest.mark.filterwarnings("ignore")
def test_executorch():
    pytest.importorskip("executorch")
    from executorch.exir import to_edge
    from executorch.runtime import Runtime

    model, dynamic = (
        Masker(7, **FEW).eval(),
        [{1: Dim("length", min=100, max=2000)}],
    )
    program = torch.export.export(
        as_convolutions(model), (torch.randn(2, 500),), dynamic_shapes=dynamic
    )
    in_runtime = Runtime.get().load_program(to_edge(program).to_executorch().buffer)
    method = in_runtime.load_method("forward")
    for shape in (2, 500), (2, 1234):
        assert_close(method.execute([x := half_silent(*shape)])[0], model(x))


@pytest.mark.filterwarnings("ignore")
def test_the_guides_quantised_models(tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/guides/deployment.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```py(?:thon)?\n(.*?)```", guide, re.DOTALL), {}
    monkeypatch.chdir(tmp_path)
    exec(blocks[0], names)
    noisy, clean = names["vowels"](3)
    expected = names["model"](noisy)
    for block in blocks:
        if ".onnx" in block:
            exec(block, names)
    for kind in "int8", "float16":
        found = torch.tensor(loaded(f"denoiser.{kind}.onnx")(noisy))
        assert 1e-4 < (found - expected).std() / (expected - clean).std() < 0.1
