"""The transform with each band at the sample rate that it needs (eq. 40 of Masuda 2002)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from .. import _checks
from .._bank.bank import FilterBank
from .._time.axis import times_of
from .._time.boundaries import Boundary
from .._time.sampling import MultirateSampling, Sampling
from .._wavelets import Wavelet
from .cwt import CWT
from .forward_layer import ForwardLayer, output_precision
from .options import (
    BoundaryName,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
    inherit_option_docs,
)


@inherit_option_docs(CWT)
class MultirateCWT(ForwardLayer):
    """The transform with each band of rows at its own rate, from (..., T) to a tuple of tensors.

    Each tensor has the shape (..., rows, columns). In order they hold the residual row, the wavelet
    rows in bands of up to half an octave, and the scaling row. `ICWT(layer)(bands, length=T)`
    inverts them exactly. With the residual row, `length` may be left out, so that the pair fits in
    `nn.Sequential`. The options are those of `CWT`.

    The filters end at 1e-7 of their peak, and the inverse uses the same ones. `VR` is not confined
    to a band, so with it this layer saves nothing.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.

    Examples:
        >>> layer = MultirateCWT(f_min=0.02, f_max=0.04, n_scales=6)
        >>> [tuple(band.shape) for band in layer(torch.randn(1000))]
        [(1, 1000), (3, 80), (2, 50), (1, 40), (1, 80)]
    """

    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {
        "compensate": True,
    }

    @explain_wrong_keywords(
        learn="a row that moves would change the shape of the output; use CWT or Scalogram",
        causal="a causal filter is not confined to a band; use CWT or Scalogram",
    )
    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        compensate: bool = True,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        n_scales: int | None = None,
        voices_per_octave: float | None = None,
        frequencies: Numbers | None = None,
        scales: Numbers | None = None,
        shapes: Shapes | None = None,
        norm: Norm = "amplitude",
        boundary: BoundaryName | None = None,
        negative_scales: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__(wavelet, common_options(locals()), compensate=compensate, own_options={})

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        """Transform the signals `x` (..., T), and return a tensor (..., rows, columns) per band."""
        signal = self._check_signal(x)
        self._warn_on_first_call(signal)
        bands = self._operator.transform(signal, self._state())
        return tuple(output_precision(band, x) for band in bands)

    @property
    def band_rows(self) -> tuple[int, ...]:
        """How many rows each tensor has. This does not depend on the signal."""
        return self._operator.output_rows

    def times(self, length: int) -> tuple[Tensor, ...]:
        """Return the times (columns,) of each tensor's columns, for `length` samples."""
        operator = self._operator
        grids = operator.plans.time_grids(_checks.count("length", length), operator.rows)
        return tuple(times_of(grid) / self.sample_rate for _, grid in grids)

    def _sampling(self, bank: FilterBank, boundary: Boundary) -> Sampling:
        return MultirateSampling(bank, boundary)
