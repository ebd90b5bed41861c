"""Timing the analysis tools against ssqueezepy and pycwt, on the same rows."""

from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial

import numpy as np
import torch

from torchcwt import Coherence, Synchrosqueezing, significance

from .comparing import OURS, Line, faster
from .timing import Run, Timer


def lines(timer: Timer) -> Iterator[Line]:
    yield from _squeezing(timer)
    yield _coherence_levels(timer)


def _squeezing(timer: Timer) -> Iterator[Line]:
    import ssqueezepy

    x = torch.randn(16_384, device=timer.device)
    build = partial(Synchrosqueezing, "gmw", sample_rate=1024, f_min=10, f_max=320, n_scales=161)
    wavelet = ssqueezepy.Wavelet(("gmw", {"dtype": "float32"}))
    scales = (1024 * build().scales).numpy()
    runs: dict[str, Run] = {
        OURS: partial(build(), x),
        "order 2": partial(build(order=2), x),
        "ssqueezepy": partial(ssqueezepy.ssq_cwt, x.cpu().numpy(), wavelet, scales=scales),
    }
    t = timer.medians(runs)
    yield faster("`Synchrosqueezing`, 161 rows x 16,384", t, "ssqueezepy")
    yield faster("the same, order 2 against its order 1", t, "ssqueezepy", "order 2")


def _coherence_levels(timer: Timer) -> Line:
    import pycwt

    scales = 2 * 2 ** (np.arange(61) / 12)
    layer = Coherence(scales=scales, boundary="zero")
    length = int(np.ceil(6 * scales[-1]))  # This is the length that pycwt uses.

    def theirs() -> object:
        grid = 1, 1 / 12, scales[0], len(scales) - 1
        options = {"wavelet": pycwt.Morlet(6), "mc_count": 100, "progress": False, "cache": False}
        with redirect_stdout(None):
            return pycwt.wct_significance(0.5, 0.5, *grid, **options)

    ours = partial(significance.coherence, layer, length, (0.5, 0.5), surrogates=100)
    t = timer.medians({OURS: ours, "pycwt": theirs})
    return faster(f"`significance.coherence`, 100 pairs of {length} samples, 61 rows", t, "pycwt")
