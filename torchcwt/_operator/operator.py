"""A bank on a time axis: all that a layer, its inverse and their streams compute."""

import hashlib
import uuid
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._bank.moments import Slopes
from .._wavelets.names import BUILT_IN
from . import library
from .analysis import Analysis
from .axis import Axis
from .batch import Batch
from .boundaries import Periodic, name_of
from .filters import FixedFilters
from .inverse import Inverse
from .padded import PaddedBatches


class Operator:
    """The transform and its inverse, for signals of any shape.

    It never changes, and holds no `state`: each call is given the layer's parameters or buffers.

    Args:
        compensate: Whether the outputs have the residual and the scaling row.
        signs: Whether they have an axis for positive and negative frequencies.
        usual_length: A length whose filters do not depend on the batch.

    Attributes:
        rows: Which of the bank's rows the outputs have.
        output_rows: How many of them each output has.
        solved: Whether the exact inverse needs a solve.
    """

    def __init__(
        self,
        bank: Bank,
        axis: Axis,
        *,
        compensate: bool,
        signs: bool,
        usual_length: int | None = None,
    ) -> None:
        self.bank, self.axis, self.compensate, self.signs = bank, axis, compensate, signs
        self.rows = range(bank.count + 2) if compensate else range(1, bank.count + 1)
        self.output_rows = tuple(map(len, axis.sampling.groups(self.rows)))
        self.analysis = Analysis(bank, axis, self.rows, usual_length)
        self.inverse = Inverse(self.analysis)
        self.solved = self.inverse.solved
        self._key = self._fingerprint()
        library.register(self._key, self.inverse)

    def transform(self, x: Tensor, state: Sequence[Tensor]) -> list[Tensor]:
        """(..., T) to the outputs, each (..., rows, columns)."""
        batch = Batch(x.shape[:-1], x.is_complex(), self.signs)
        signals, paired = batch.stack_signals(x), batch.complex and batch.signs
        if torch.compiler.is_dynamo_compiling():
            outputs = library.analyse(self._key, signals, state, paired)
        else:
            outputs = self.analysis(signals, state, paired)
        return self._arrange(batch, outputs)

    def transform_window(self, x: Tensor, state: Sequence[Tensor]) -> Tensor:
        """The columns of a piece of a signal that starts and ends with its `Axis.margins`."""
        batch = Batch(x.shape[:-1], x.is_complex(), self.signs)
        paired = batch.complex and batch.signs
        outputs = self.analysis.of_windows(batch.stack_signals(x), state, paired)
        return self._arrange(batch, outputs)[0]

    def transform_padded(
        self, x: Tensor, lengths: Sequence[int], state: Sequence[Tensor]
    ) -> Tensor | None:
        """Pooled power as each signal would get it alone, and after its end anything.

        It is None where one call for all of them would not be exact.
        """
        if not self._padded.suits(x, state := self.bank.on_host(state)):
            return None
        batch = Batch(x.shape[:-1], x.is_complex(), self.signs)
        windows = self._padded.windows(batch.stack_signals(x), [*lengths] * (1 + batch.complex))
        outputs = self._padded.analysis(windows, state, batch.complex and batch.signs)
        return self._arrange(batch, outputs)[0][..., : self.axis.columns(x.shape[-1])]

    def invert(
        self, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
    ) -> Tensor:
        """The outputs to (..., length). Without `exact`, by the paper's sum over scales."""
        batch = Batch.of_rows(outputs[0], self.bank.analytic, self.signs)
        stacked = [batch.stack_rows(output) for output in outputs]
        if torch.compiler.is_dynamo_compiling():
            x = library.invert(self._key, stacked, length, state, exact)
        else:
            x = self.inverse(stacked, length, state, exact)
        return batch.unstack_signals(x[:, :length])

    def buffers(self, like: Tensor) -> dict[str, Tensor]:
        """By their kind of row, the fixed filters for `usual_length` and signals like this."""
        if self.analysis.usual_length is None or self.bank.learn:
            return {}
        filters = self.analysis.filters(
            self.analysis.usual_request(_checks.real_dtype(like), like.device)
        )
        assert isinstance(filters, FixedFilters)
        kinds = ("residual", "wavelet", "scaling") if self.compensate else ("wavelet",)
        return dict(zip(kinds, filters.buffers, strict=True))

    def frame_function(self, length: int, rows: range, state: Sequence[Tensor]) -> Tensor:
        return self.inverse.frame_function(length, rows, state)

    def periodic(self) -> "Operator":
        """The same filters and columns, on a signal that is one period."""
        axis = Axis(self.bank, Periodic(), self.axis.sampling)
        return Operator(self.bank, axis, compensate=self.compensate, signs=self.signs)

    def slopes(self) -> "Operator":
        """The same columns, of the wavelet rows' filters differentiated in frequency."""
        bank = Bank(Slopes(self.bank.design), causal=False, learn=self.bank.learn)
        axis = Axis(bank, self.axis.boundary, self.axis.sampling)
        return Operator(bank, axis, compensate=False, signs=self.signs)

    def no_columns(self, x: Tensor) -> Tensor:
        """The output for `x`, were it to have no columns."""
        dtype = x.dtype.to_complex() if self.bank.analytic else x.dtype
        dtype = dtype.to_real() if self.axis.sampling.hop else dtype
        return x.new_empty(*x.shape[:-1], *[2] * self.signs, len(self.rows), 0, dtype=dtype)

    def no_samples(self, output: Tensor) -> Tensor:
        """The inverse of `output`, were it to have no samples."""
        batch = Batch.of_rows(output, self.bank.analytic, self.signs)
        dtype = output.dtype if batch.complex else _checks.real_dtype(output)
        return output.new_empty(*batch.shape, 0, dtype=dtype)

    @cached_property
    def _padded(self) -> PaddedBatches:
        return PaddedBatches(self.analysis)

    def _arrange(self, batch: Batch, outputs: Sequence[Tensor]) -> list[Tensor]:
        unstack = batch.unstack_power if self.axis.sampling.hop else batch.unstack_rows
        return [unstack(output) for output in outputs]

    def _fingerprint(self) -> str:
        """The same for operators that compute the same, so that they share a compiled graph."""
        bank, design, axis = self.bank, self.bank.design, self.axis
        if type(design.profile.wavelet) not in BUILT_IN:
            return uuid.uuid4().hex
        rows = design.profile.wavelet, design.centres.tolist(), design.sample_rate, design.norm
        kind = (
            design.shape_offsets.tolist(),
            design.padded,
            type(design).__name__,
            bank.causal,
            bank.learn,
            self.rows,
            self.analysis.usual_length,
        )
        time = name_of(axis.boundary), type(axis.sampling).__name__, axis.spacing
        return hashlib.sha256(repr((rows, kind, time)).encode()).hexdigest()[:32]
