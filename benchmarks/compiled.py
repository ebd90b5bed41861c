"""Timing compiled models against the same models in eager mode."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Final

import torch
from torch import nn

from torchcwt import CWT, MultirateCWT, Scalogram

from .comparing import Line, longer, pair, step
from .timing import Timer
from .workloads import AUDIO

_BOTH: Final = "scales", "shape"
_MODELS: dict[str, Callable[..., nn.Module]] = {
    "`CWT`": CWT,
    "`Scalogram(hop_length=128, log=True)`": partial(Scalogram, hop_length=128, log=True),
    "the same, learned": partial(Scalogram, hop_length=128, log=True, learn=_BOTH),
    "round trip": lambda **options: pair(CWT(**options)),
    "round trip, learned": lambda **options: pair(CWT(learn=_BOTH, **options)),
    "round trip, solved": lambda **options: pair(CWT(boundary="zero", **options)),
    "round trip, multirate": lambda **options: pair(MultirateCWT(**options)),
}


def lines(timer: Timer) -> Iterator[Line]:
    x = AUDIO.signal(timer.device)
    for name, build in _MODELS.items():
        torch.compiler.reset()
        model = build(**AUDIO.options).to(x.device)
        compiled = torch.compile(model, fullgraph=True, dynamic=True)
        t = timer.medians({"compiled": step(compiled, x), "eager": step(model, x)})
        yield longer(name, t, "eager", "compiled")
