"""What an export must not freeze, and what it must not change in other threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from torchcwt import CWT, ICWT, Scalogram

from ..helpers import short_signals
from .models import ROWS, Live, Masker, SelfCalibrating

pytestmark = [pytest.mark.slow, short_signals]
EXPORTERS = {
    "export": lambda model, x: torch.export.export(model, (x,), strict=False),
    "strict": lambda model, x: torch.export.export(model, (x,), strict=True),
    "trace": lambda model, x: torch.jit.trace(model, x, check_trace=False),
    "onnx": lambda model, x: torch.onnx.export(model.eval(), (x,), dynamo=True, verbose=False),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("masks", [False, True])
@pytest.mark.parametrize("exporter", ["export", "strict", "trace"])
def test_a_stream_is_refused(exporter, masks):
    model, x = Live(masks), torch.randn(2, 320)
    model(x)
    with pytest.raises(Exception, match="keeps its state in Python"):
        EXPORTERS[exporter](model, x)
    assert model(x).shape[-1] == (320 if masks else 10)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_estimates_the_noise_of_each_input():
    model, x = SelfCalibrating(), torch.randn(2, 320)
    torch.testing.assert_close(EXPORTERS["trace"](model, x)(9 * x), model(9 * x))


@pytest.mark.parametrize("exporter", ["export", "onnx"])
def test_an_export_leaves_other_threads_alone(exporter):
    x, learned, cwt = torch.randn(2, 300), Masker(learn="scales"), CWT(boundary="zero", **ROWS)

    def work():
        with torch.enable_grad():
            gradients = torch.autograd.grad(learned(x).square().sum(), [*learned.parameters()])
        return gradients, ICWT(cwt)(cwt(x)), Live()(x)

    class WaitsForOtherThread(nn.Module):
        def __init__(self):
            super().__init__()
            self.features = Scalogram(hop_length=8, **ROWS)

        def forward(self, x):
            with ThreadPoolExecutor(1) as pool:
                found.append(pool.submit(work).result())
            return self.features(x)

    expected, found = work(), []
    EXPORTERS[exporter](WaitsForOtherThread(), x)
    torch.testing.assert_close(found[0], expected)
