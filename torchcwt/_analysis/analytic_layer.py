"""The base class of `Synchrosqueezing` and `Coherence`."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from torch import Tensor

from .._bank.bank import FilterBank
from .._layers.forward_layer import READ_ONLY_OPTIONS, ForwardLayer, operator_of
from .._layers.single_rate import SingleRateLayer
from .._time.boundaries import Boundary
from .._time.sampling import Sampling
from .._wavelets import Wavelet

# The common options that these layers lack, for `explain_wrong_keywords`.
UNSUPPORTED_OPTIONS = {
    "causal": "it looks at the columns on both sides; leave it out",
    "negative_scales": "it takes real signals; leave it out",
}


class AnalyticLayer(SingleRateLayer):
    """A layer that reads the phase in every column of a real signal's transform."""

    _READ_ONLY = READ_ONLY_OPTIONS | {"compensate", "negative_scales", "order", "octaves"}

    def __init__(
        self,
        wavelet: Wavelet | str,
        options: Mapping[str, Any],
        *,
        compensate: bool,
        own_options: Mapping[str, float],
    ) -> None:
        super().__init__(wavelet, options, compensate=compensate, own_options=own_options)
        require_analytic(self, type(self).__name__)

    def _check_real_signal(self, name: str, x: Tensor) -> Tensor:
        """Like `_check_signal`, but refuse complex signals."""
        if isinstance(x, Tensor) and x.is_complex():
            raise ValueError(f"{name} is complex ({x.dtype}); pass a real signal, or {name}.real")
        return self._check_signal(x, name)

    def _sampling(self, bank: FilterBank, boundary: Boundary) -> Sampling:
        return Sampling(Fraction(1))


def require_analytic(layer: ForwardLayer, tool: str) -> None:
    if not operator_of(layer)[0].bank.analytic:
        raise ValueError(
            f"wavelet={layer.wavelet!r} is real, and {tool} needs the phase of complex rows; use "
            "an analytic wavelet, such as 'morlet' or 'morse'"
        )
