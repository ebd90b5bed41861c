"""The forward transform of a batch of real signals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._bank.bank import ReadParameters
from .._engine import autograd, pooling
from .._engine.abstract_plan import Plan
from .._engine.extension import Extension
from .._modes import assert_traced_length, fixed_length, freezes_for_onnx, outside_torch_modes
from .plan_cache import PlanCache, PlanKey


class PreparedCall(NamedTuple):
    """All that the engine needs for one call, apart from the signals."""

    plan: Plan
    extension: Extension
    filters: Sequence[Tensor]
    n_columns: int  # A bucket's plan computes more frames than this.


class ForwardTransform:
    """Looks up the plan for a batch, evaluates its filters, and runs it.

    In all methods:

    - `x` is a batch of real signals (batch, T).
    - `state` holds the layer's parameters if its bank is learned, and otherwise any buffers.
    - `complex_pairs` says that the two halves of the batch are the real and the imaginary parts of
      complex signals. It matters only for pooled power, whose two halves then hold the power at
      positive and at negative frequencies.
    """

    def __init__(self, plans: PlanCache) -> None:
        self.plans, self._bank, self._axis = plans, plans.bank, plans.axis

    def __call__(self, x: Tensor, state: Sequence[Tensor], complex_pairs: bool) -> Sequence[Tensor]:
        """Return the outputs, each (batch, rows, columns)."""
        length = fixed_length(x.shape[-1])
        x = assert_traced_length(x, length)
        prepare = partial(self.prepare, x, length, self._bank.read(state))
        call = outside_torch_modes(prepare) if freezes_for_onnx() else prepare()
        return self.run(call, x, complex_pairs)

    def pool_padded(
        self, x: Tensor, lengths: Sequence[int], state: Sequence[Tensor], complex_pairs: bool
    ) -> Tensor | None:
        """Pool a padded batch in one call, or return None if that would be inaccurate or slow.

        In the result (batch, rows, frames), each signal has the frames that it would get alone.
        The frames after its end hold arbitrary values.
        """
        state, values = self._bank.read(state)
        key = self.plans.key(x, x.shape[-1], values, padded_batch=True)
        if not key.bucketed:
            return None
        extended, extension = self.plans.buckets.extend_each(x, lengths, key.length)
        plan, filters = self._plan_and_filters(key, state)
        call = PreparedCall(plan, extension, filters, self._axis.n_columns(x.shape[-1]))
        return self.run(call, extended, complex_pairs)[0]

    def prepare(self, x: Tensor, length: int, state: ReadParameters) -> PreparedCall:
        """Look up the plan for signals like `x`, and evaluate its filters."""
        key = self.plans.key(x, length, state.values)
        plan, filters = self._plan_and_filters(key, state.tensors)
        extension = self.plans.extension(key, length)
        return PreparedCall(plan, extension, filters, self._axis.n_columns(length))

    def run(self, call: PreparedCall, x: Tensor, complex_pairs: bool) -> Sequence[Tensor]:
        """Run a prepared call, and return the outputs, each (batch, rows, columns)."""
        plan, extension, filters, n_columns = call
        if not plan.spec.pooled:
            return autograd.analyse(plan, extension, filters, x)
        if complex_pairs:
            halves = (c.chunk(2) for c in autograd.analyse(plan.unpooled, extension, filters, x))
            power = pooling.pool(plan, [torch.cat([a + 1j * b, a - 1j * b]) for a, b in halves])
        else:
            power = pooling.power(plan, extension, filters, x)
        if n_columns < plan.pooled_shape[1]:
            power = power[..., :n_columns].contiguous()
        return [power]

    def _plan_and_filters(
        self, key: PlanKey, state: Sequence[Tensor]
    ) -> tuple[Plan, Sequence[Tensor]]:
        has_residual_row = self.plans.rows.start == 0
        rows = self._bank.rows(state, key.target.device, fill_holes=has_residual_row)
        planned = self.plans.get(key)
        return planned.plan, planned.values(rows, state)
