"""The shifts that the zero boundary drops, which make its solve cheap.

With every shift of the period, the normal equations would be one filter, the frame function. The
missing shifts lie within each row's own reach of the ends. So a step of the solve can apply that
filter and take their part off again, instead of transforming the whole signal.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from operator import neg

import numpy as np
import torch
from torch import Tensor

from .._bank.design import TAIL, Rows
from .._engine.extension import Extension
from .._engine.task import Band, Shifts
from .analysis import Analysis, Request
from .filters import Filters


class Dropped:
    """For each end, the filters of the shifts beyond it. There are none if that does not pay."""

    def __init__(self, analysis: Analysis, request: Request) -> None:
        self._extension = extension = analysis.axis.extension(request.length)
        bands, length = analysis.bands(request, analysis.rows), request.length
        behind, ahead = [band.behind for band in bands], [band.ahead for band in bands]
        room = extension.period - length if extension.occupied == length else -1
        beyond = sum((band.behind + band.ahead) * band.rows for band in bands)
        self._ends: list[tuple[Extension, Filters]] = []
        if max(behind) + max(ahead) + 2 * any(ahead) <= room and beyond < length * bands[-1].stop:
            # A shift counts by its square, so far fewer matter than the filters are long.
            near = analysis.bank.extents(request.cell, math.sqrt(TAIL))
            sides = [(length, _beyond(bands, near.behind, lambda _: length))]
            if any(ahead):  # The shifts before the signal meet only its first samples.
                sides.append((min(math.ceil(max(ahead)), length), _beyond(bands, near.ahead, neg)))
            for samples, side in sides:
                own = Extension.padded(samples, extension.period)
                self._ends.append((own, analysis.build(request.target, own, side)))
        self.nbytes = sum(filters.nbytes for _, filters in self._ends)

    def normal(self, rows: Rows, weight: Tensor, dual: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The left side of the normal equations, without derivatives, or None."""
        if not self._ends:
            return None
        extension, ends = self._extension, []
        with torch.no_grad():
            frame = dual.reciprocal()
            for own, filters in self._ends:
                values = filters.values(rows, ())
                ends.append((own, filters.plan, values, filters.weighted(values, weight)))

        def apply(x: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(x, n=extension.period) * frame
            total = torch.fft.irfft(spectrum, n=extension.period)[:, : extension.length]
            for own, plan, values, weighted in ends:
                outputs = plan.analyse(x[:, : own.length], own, values)
                total[:, : own.length] -= plan.adjoints(outputs, own, weighted, None)[0][0]
            return total

        return apply


def _beyond(
    bands: Sequence[Band], reaches: np.ndarray, first: Callable[[int], int]
) -> tuple[Band, ...]:
    """Each band on as many shifts as it reaches, and as an output of its own."""
    result = []
    for output, band in enumerate(bands):
        count = max(math.ceil(reaches[band.start : band.stop].max()), 1)
        spacing = band.shifts.spacing
        shifts = Shifts(Fraction(first(count)), spacing, int(count / spacing))
        result.append(band._replace(output=output, shifts=shifts))
    return tuple(result)
