"""The base class of the forward layers that sample all their rows at the same times."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .. import _checks
from .._bank import measurements
from .._bank.bank import CPU
from .._modes import can_read, default_device
from .._operator.operator import WaveletOperator
from .._time.axis import times_of
from .forward_layer import ForwardLayer
from .lengths import Lengths, whole_numbers


class SingleRateLayer(ForwardLayer):
    """A forward layer whose output is one tensor (..., rows, columns)."""

    def times(self, length: int) -> Tensor:
        """Return the time (columns,) of each column for a signal of `length` samples.

        The first sample is at time 0, and the unit is 1 / `sample_rate`.
        """
        grid = self._operator.axis.time_grid(_checks.count("length", length))
        return times_of(grid) / self.sample_rate

    def output_lengths(self, lengths: Tensor | Sequence[int] | int) -> Tensor:
        """Return how many columns signals of these `lengths` give, for the layer that follows.

        The result is int64, with the shape and the device of `lengths`.

        Examples:
            >>> Scalogram(hop_length=160).output_lengths([16000, 8001])
            tensor([100,  51])
        """
        given = lengths if isinstance(lengths, Tensor) else torch.as_tensor(lengths, device="cpu")
        given = whole_numbers(given)
        if given.is_cpu and can_read(given) and (given < 1).any():
            raise ValueError(f"lengths has {int(given.min())}; pass lengths of 1 sample or more")
        # `n_columns` is integer arithmetic, which tensors can do too.
        return cast(Tensor, self._operator.axis.n_columns(cast(int, given)))

    def cone_of_influence(self, length: int, tolerance: float = 1e-3) -> Tensor:
        """Return a mask (rows, columns) that is true where the signal's ends have no influence.

        In the usual terms, those are the columns outside the cone of influence.

        Args:
            length: The signal's number of samples.
            tolerance: The fraction of a filter's L2 norm that may lie beyond an end. For the Morlet
                wavelet, 0.15 gives the e-folding time of Torrence and Compo.
        """
        length = _checks.count("length", length)
        operator = self._operator_for(length)
        tolerance = _checks.number("tolerance", tolerance, 1e-8, 0.5)
        times = (self.times(length) * self.sample_rate).round(decimals=6)
        with default_device(CPU):
            lags = measurements.effective_lags(operator.bank, self._bank.values(), tolerance)
        lookback, lookahead = torch.from_numpy(lags[:, operator.rows, None])
        before, after = operator.axis.sampling.window_lags
        return (times >= lookback + before) & (times <= length - 1 - lookahead - after)

    def _operator_for(self, length: int) -> WaveletOperator:
        """Return the operator for signals of this length. A subclass may have several."""
        return self._operator

    def _check_padded(self, x: Tensor, lengths: Any) -> tuple[Tensor, Lengths]:
        """Check a padded batch (..., T) and its `lengths`, which a loss may have checked already.

        The padding may hold anything, so it is overwritten if any check will read it.
        """
        _checks.floating("x", x)
        if not isinstance(lengths, Lengths):
            lengths = Lengths(lengths, x.shape[:-1], x.shape[-1] if x.ndim else 0)
        if self.check_finite or self._first_call.pending or not x.is_floating_point():
            x = lengths.fill_padding(x, fill=x[..., :1])
        return self._check_signal(x), lengths
