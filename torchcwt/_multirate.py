"""The transform on the shift grid of eq. 40: each band at the rate it needs."""

import math
from fractions import Fraction
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from . import _checks
from ._engine.layout import Shifts
from ._engine.planner import fast_length
from ._filters.extents import Extents
from ._options import Options
from ._plan import Plan, Request, Setting
from ._transform import Stretch, Transform
from ._wavelets import Wavelet

# Filters end where they fall below this part of their peak. The inverse uses the same cut filters,
# so it loses nothing by it.
_CUT = 1e-7


class MultirateCWT(Transform):
    """The transform with each group of rows at its own rate: (..., T) to a tuple of tensors.

    Each tensor is (..., rows, columns). In order they hold the residual row, the wavelet rows in
    groups of up to half an octave, and the scaling row. `ICWT(layer)(bands, length=T)` inverts it.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        compensate: Whether to include the residual and scaling rows.
        options: Those of `CWT` from `sample_rate` on, except `learn` and `causal`.

    Attributes:
        band_rows: How many rows each tensor has. It does not depend on the signal.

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
        for name, reason in (
            ("learn", "a row that moves would change the shape of the output"),
            ("causal", "a causal filter is not confined to a band"),
        ):
            if options.get(name):
                raise ValueError(
                    f"{name}={options.get(name)!r} does not work with MultirateCWT, since "
                    f"{reason}; use CWT or Scalogram"
                )
        super().__init__(wavelet, **options)
        self.compensate = _checks.flag("compensate", compensate)
        bands = self._bank.extents((), _CUT, timed=False)
        octaves = np.log2(bands.high[1:-1].max() / bands.high[1:-1])
        levels = np.concatenate([[-1], np.floor(2 * octaves + 1e-9), [-2]])
        starts = np.flatnonzero(np.diff(levels, prepend=-3))
        sizes = np.diff(starts, append=len(levels))
        self._low = np.minimum.reduceat(bands.low, starts)
        self._high = np.maximum.reduceat(bands.high, starts)
        self._sizes = tuple(sizes.tolist())
        self.band_rows = self._sizes if self.compensate else self._sizes[1:-1]
        self._prebuild()

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        return self._call(x)

    def times(self, length: int) -> tuple[Tensor, ...]:
        """The times of each tensor's columns for a signal of `length` samples."""
        shifts = self._shifts(self._stretch("signal", _checks.count("length", length)))
        return tuple(
            (float(first) + float(spacing) * torch.arange(n, dtype=torch.float64))
            / self.sample_rate
            for first, spacing, n in (shifts if self.compensate else shifts[1:-1])
        )

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "compensate": True}

    def _finish(self, outputs: list[Tensor], plan: Plan) -> tuple[Tensor, ...]:
        return tuple(outputs)

    def _shifts(self, stretch: Stretch) -> list[Shifts]:
        period, result = stretch.period, []
        for band, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
            last = math.floor(high * period)
            real = self._bank.design.is_real(sum(self._sizes[:band]))
            bins = 2 * last + 1 if real else last - min(math.ceil(low * period), last) + 1
            mirrored = self.boundary == "symmetric"
            points = 2 * fast_length(-(-bins // 2)) if mirrored else fast_length(bins)
            spacing = Fraction(period, min(points, period))
            # In the middle of their cells, the points mirror about the same place as the signal.
            first = (spacing - 1) / 2 if mirrored else Fraction(stretch.origin)
            result.append(Shifts(first, spacing, math.ceil(stretch.columns / spacing)))
        return result

    def _request(self, stretch: Stretch, rows: range, setting: Setting) -> Request:
        low, high = np.repeat([self._low, self._high], self._sizes, 1)
        endless = np.full(len(low), math.inf)
        bands = Extents(low, high, endless, endless, np.zeros(len(low), bool))
        outputs = np.repeat(np.arange(len(self._sizes)), self._sizes) - rows.start
        shifts = self._shifts(stretch)[rows.start :]
        return Request(stretch.period, stretch.period, rows, bands, outputs.tolist(), shifts)
