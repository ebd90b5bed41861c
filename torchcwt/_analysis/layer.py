"""What `Synchrosqueezing` and `Coherence` share."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from torch import Tensor

from .._bank.bank import Bank
from .._layers.options import refuse_set
from .._layers.transform import FIXED_OPTIONS
from .._layers.uniform import UniformTransform
from .._operator.boundaries import Boundary
from .._operator.sampling import Sampling
from .._wavelets import Wavelet
from .grid import require_phase


class PhaseLayer(UniformTransform):
    """A layer that reads the phase of every column of a real signal's transform."""

    _FIXED = FIXED_OPTIONS | {"compensate", "negative_scales", "order", "octaves"}

    def __init__(
        self, wavelet: Wavelet | str, compensate: bool, own: Mapping[str, Any], /, **options: Any
    ) -> None:
        name = type(self).__name__
        refuse_set(
            name,
            options,
            "leave it out",
            causal="it looks at the columns on both sides",
            negative_scales="it takes real signals",
        )
        super().__init__(wavelet, compensate, own, **options)
        require_phase(self, name)

    def _real_signal(self, name: str, x: Tensor) -> Tensor:
        if isinstance(x, Tensor) and x.is_complex():
            raise ValueError(f"{name} is complex ({x.dtype}); pass a real signal, or {name}.real")
        return self._signal(x, name)

    def _sampling(self, bank: Bank, boundary: Boundary) -> Sampling:
        return Sampling(Fraction(1))
