"""The public members that describe the rows of a forward layer, and need no signal."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._bank import measurements
from .._bank.bank import CPU
from .._bank.design import RowParameters
from .._modes import default_device
from .filter_state import FilterState


class RowDescriptions(FilterState):
    """Reports the rows as they are now, in the unit of `sample_rate`.

    Attributes:
        _fixed_options: The options that cannot change, as plain values.
    """

    sample_rate: float
    _fixed_options: dict[str, Any]

    @property
    def frequencies(self) -> Tensor:
        """Where each wavelet row's filter peaks, in the unit of `sample_rate`: float64 (J,)."""
        initial = self._operator.bank.initial_rows.centre
        return _rescale(self._fixed_options["frequencies"], self._rows().centre, initial)

    @property
    def row_frequencies(self) -> Tensor:
        """The frequency of each output row, as float64 (rows,).

        The residual row counts as Nyquist, and the scaling row as 0.
        """
        frequencies = self.frequencies
        if not self._operator.compensate:
            return frequencies
        ends = frequencies.new_tensor([self.sample_rate / 2, 0])
        return torch.cat([ends[:1], frequencies, ends[1:]])

    @property
    def scales(self) -> Tensor:
        """Each wavelet row's scale, in the unit of 1 / `sample_rate`: float64 (J,)."""
        scales, initial = self._rows().scale, self._operator.bank.initial_rows.scale
        if "scales" not in self._fixed_options:
            return scales / self.sample_rate
        return _rescale(self._fixed_options["scales"], scales, initial)

    @property
    def shapes(self) -> Tensor | None:
        """Each wavelet row's shape (J,), such as `omega0`. None unless it is given or learned."""
        shapes = self._rows().shape
        return None if shapes is None else shapes.clone()

    @property
    def delays(self) -> Tensor:
        """Each wavelet row's group delay (J,) at its frequency, in units of 1 / `sample_rate`."""
        return measurements.group_delays(self._operator.bank, self._rows()) / self.sample_rate

    def filters(self, length: int) -> Tensor:
        """Return each row's frequency response at `fftfreq(length)`: complex128 (rows, length)."""
        length, bank, rows = (
            _checks.count("length", length),
            self._operator.bank,
            self._operator.rows,
        )
        with default_device(CPU):
            return measurements.frequency_responses(bank, self._rows(), rows, length)

    def frame_bounds(self, length: int) -> tuple[float, float]:
        """Return the least and the largest value of the frame function, for this signal length.

        The frame function is the weighted sum of the output rows' squared filters. If both bounds
        are 1, all frequencies count the same, and the frame is called tight.
        """
        length, operator = _checks.count("length", length), self._operator
        frame = operator.inverse.frame_function(length, operator.rows, self._bank.values())
        return float(frame.min()), float(frame.max())

    def frame_penalty(self) -> Tensor:
        """Return a differentiable scalar that grows as learned rows leave gaps or crowd together.

        It is the mean over log frequency of the squared logarithm of the frame function, and so is
        0 for a tight frame.
        """
        bank, parameters = self._operator.bank, self._bank.values()
        with default_device(CPU):
            penalty = measurements.frame_penalty(bank, bank.rows(parameters))
        if not parameters:
            return penalty.float()
        return penalty.to(parameters[0].dtype).to(parameters[0].device)

    def _rows(self) -> RowParameters:
        return self._operator.bank.rows(self._bank.values())


def _rescale(given: Sequence[float], current: Tensor, initial: Tensor) -> Tensor:
    """Return `given * current / initial` (J,), which is exactly `given` until the rows move."""
    return current.new_tensor(given) * (current / initial.to(current.device))
