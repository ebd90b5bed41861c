"""The transform on the shift grid of eq. 40: each band at the rate it needs."""

from typing import Any, Unpack

from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._operator.axis import times_of
from .._operator.boundaries import Boundary
from .._operator.sampling import Multirate, Sampling
from .._wavelets import Wavelet
from .options import Options, refuse_set
from .transform import Transform, narrowed


class MultirateCWT(Transform):
    """The transform with each group of rows at its own rate: (..., T) to a tuple of tensors.

    Each tensor is (..., rows, columns). In order they hold the residual row, the wavelet rows in
    groups of up to half an octave, and the scaling row. `ICWT(layer)(bands, length=T)` inverts it.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        compensate: Whether to include the residual and scaling rows.
        options: Those of `CWT` from `sample_rate` on, except `learn` and `causal`.

    Example:
        >>> layer = MultirateCWT(f_min=0.02, f_max=0.04, n_scales=6)
        >>> [tuple(band.shape) for band in layer(torch.randn(1000))]
        [(1, 1000), (3, 80), (2, 50), (1, 40), (1, 80)]
    """

    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        compensate: bool = True,
        **options: Unpack[Options],
    ) -> None:
        refuse_set(
            "MultirateCWT",
            options,
            "use CWT or Scalogram",
            learn="a row that moves would change the shape of the output",
            causal="a causal filter is not confined to a band",
        )
        super().__init__(wavelet, compensate, {}, **options)

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        self._first_look(signal := self._signal(x))
        return tuple(narrowed(band, x) for band in self._operator.transform(signal, self._state()))

    @property
    def band_rows(self) -> tuple[int, ...]:
        """How many rows each tensor has. It does not depend on the signal."""
        return self._operator.output_rows

    def times(self, length: int) -> tuple[Tensor, ...]:
        """The times of each tensor's columns for a signal of `length` samples."""
        operator = self._operator
        outputs = operator.analysis.outputs(_checks.count("length", length), operator.rows, ())
        return tuple(times_of(shifts) / self.sample_rate for _, shifts in outputs)

    def _sampling(self, bank: Bank, boundary: Boundary) -> Sampling:
        return Multirate(bank, boundary)

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "compensate": True}
