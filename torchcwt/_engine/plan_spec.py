"""What the engine is asked to compute.

The input is one period of a periodic real signal. A row is that signal's spectrum times a filter,
transformed back and evaluated at evenly spaced times. The filter is given on one range of bins. A
real row is the real part of the result, so its filter is twice the positive half of its spectrum.
"""

from fractions import Fraction
from typing import NamedTuple

import torch


class TimeGrid(NamedTuple):
    """Evenly spaced times, in samples: `first + m * spacing` for each m below `size`."""

    first: Fraction
    spacing: Fraction
    size: int

    def __hash__(self) -> int:
        """Planning hashes hundreds of these, and a fraction's own hash is slow."""
        return hash((*self.first.as_integer_ratio(), *self.spacing.as_integer_ratio(), self.size))

    @property
    def on_samples(self) -> bool:
        """Whether all times are whole. Then frequencies that are a sample rate apart are alike."""
        return self.first.denominator == self.spacing.denominator == 1

    def points_per_hop(self, hop: int) -> int:
        """Return how many of the times fall into `hop` samples, which must be a whole number."""
        return hop * self.spacing.denominator // self.spacing.numerator


class Band(NamedTuple):
    """Consecutive rows that are so alike that they may be computed together.

    Attributes:
        start: The first of the rows.
        stop: The row after the last.
        low: The filters vanish below this frequency, in cycles per sample.
        high: They vanish above this one.
        lookback: The value at time t depends on the samples from t - lookback to t + lookahead.
        lookahead: See `lookback`. Both are infinite for filters that never die out.
        real: Whether the rows are real.
        kind: A label. The planner never merges bands whose labels differ.
        output: The index of the output tensor that the rows belong to.
        times: Where the rows are evaluated.
    """

    start: int
    stop: int
    low: float
    high: float
    lookback: float
    lookahead: float
    real: bool
    kind: str
    output: int
    times: TimeGrid

    @property
    def n_rows(self) -> int:
        return self.stop - self.start

    @property
    def filter_length(self) -> float:
        return self.lookback + self.lookahead


class ExecutionTarget(NamedTuple):
    """Where and how a plan will run.

    Attributes:
        dtype: The real dtype of the signal.
        batch_size: Roughly the number of signals, for the cost model.
        native: Whether the C++ kernel may be used.
        traced: Whether a tracer records the operations. The plan may then neither loop over the
            batch nor write in place.
    """

    dtype: torch.dtype
    device: torch.device
    batch_size: int
    native: bool = False
    traced: bool = False

    @property
    def pays_for_launches(self) -> bool:
        """Whether each operation has a large fixed cost, as it has on a GPU."""
        return self.device.type != "cpu" and not self.traced


class PlanSpec(NamedTuple):
    """Everything that a plan depends on.

    Attributes:
        period: The number of samples in one period.
        nonzero_length: From this sample to the end of the period, the signal is zero.
        complex_output: Whether the output tensors are complex, even where their rows are real.
        pooled: Whether the result is the rows' power, averaged over frames.
        hop: The number of samples between those frames.
        learned: Whether the filters are evaluated and differentiated at every call.
        mirrored: Whether the period is a signal and its mirror image, and the filters are real.
        ends_may_wrap: Whether each band's times include margins whose values hardly matter. Then
            one block needs to span only those times, and not the filters' lags beyond them.
    """

    period: int
    nonzero_length: int
    bands: tuple[Band, ...]
    target: ExecutionTarget
    complex_output: bool
    pooled: bool
    hop: int
    learned: bool
    mirrored: bool
    ends_may_wrap: bool = False
