"""Masking a signal whose samples and whose mask both arrive in chunks.

The output is made in steps, each of which ends at the time of a frame. A step sees the signal and
the mask up to a fixed distance beyond that frame, extends both as the layer would if they ended
there, and masks one period around its samples. So its result does not depend on what else has
arrived, and therefore not on how the input was cut into chunks.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .. import _checks
from .._masking import masked_inverse
from .._masking.mask_plans import MaskCall
from .._time.boundaries import BOUNDARIES
from .batch import BatchLayout
from .history import History
from .operator import WaveletOperator
from .streams import check_usable
from .windowing import InputChecks, check_lookahead

# A stream that waits for its whole filters takes steps of this fraction of that wait. Shorter steps
# would compute the same margins more often.
_STEPS_PER_MARGIN = 4


class MaskSource(NamedTuple):
    """What a stream needs from its layer."""

    operator: WaveletOperator
    checks: InputChecks


class _MaskLayer(Protocol):
    def _stream_source(self) -> MaskSource: ...
    def _stream_state(self) -> Sequence[Tensor]: ...
    def _check_mask_chunk(self, mask: Any, x: Tensor, is_first: bool) -> Tensor: ...


class MaskStream:
    """One signal that is masked in chunks. Get one from `ApplyMask.stream()`.

    Joined along the last axis, the results of `push` and `flush` have as many samples as were
    pushed. They carry no gradient.

    Examples:
        >>> features = Scalogram(f_min=0.02, hop_length=40, compensate=True)
        >>> frames, cleaner = features.stream(40), ApplyMask(features).stream(40)
        >>> chunk = torch.randn(200)
        >>> cleaner.latency, cleaner.push(chunk, frames.push(chunk) > 0.1).shape
        (80, torch.Size([120]))
    """

    def __init__(self, layer: _MaskLayer, lookahead: int | None) -> None:
        operator = layer._stream_source().operator  # noqa: SLF001
        self._layer, self._lookahead = layer, check_lookahead(lookahead, operator.axis.boundary)
        margin = operator.mask_plans.margin_of_streams(layer._stream_state())  # noqa: SLF001
        # A step is so many hops long, and sees so many frames and samples beyond its last frame.
        self._step_hops, self._frames_ahead, self._samples_ahead = 1, 0, self._lookahead or 0
        if self._lookahead is None:
            self._step_hops, self._frames_ahead = math.ceil(margin / _STEPS_PER_MARGIN), margin
            self._samples_ahead = margin * operator.axis.sampling.hop
        self._samples, self._frames = History(), History()
        self._n_steps, self._open = 0, True

    @property
    def latency(self) -> int:
        """A sample is returned once so many later ones are in, if the mask's frames are too."""
        return self._step_hops * self._source.operator.axis.sampling.hop + self._samples_ahead

    @torch.no_grad()
    def push(self, chunk: Tensor, mask: Tensor | None = None) -> Tensor:
        """Take the next samples and frames, and return the samples (..., m) that are now final.

        Args:
            chunk: The next samples (..., n), which may be none.
            mask: The next frames (..., rows, k), which may be none. The leading axes broadcast as
                they do in the layer.
        """
        check_usable(self._open)
        samples = self._samples.extended("chunk", self._source.checks.chunk(chunk))
        return self._advance(samples, self._with_frames(mask, samples), ended=False)

    @torch.no_grad()
    def flush(self, mask: Tensor | None = None) -> Tensor:
        """Take the last frames (..., rows, k), end the signal, and return the rest of it."""
        check_usable(self._open)
        samples = self._samples
        if samples.values is None:
            samples = samples.extended("chunk", torch.empty(0))
        frames, axis = self._with_frames(mask, samples), self._source.operator.axis
        if frames.total != (expected := axis.n_columns(samples.total) if samples.total else 0):
            raise ValueError(
                f"mask has had {frames.total} frames, but {samples.total} samples have {expected}; "
                "pass the frames from the flush() of the features' stream to this flush()"
            )
        rest = self._advance(samples, frames, ended=True)
        self._samples, self._frames, self._open = History(), History(), False
        return rest

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the layer and the progress, and nothing that is derived from them."""
        state = {k: v for k, v in vars(self).items() if k not in ("_source", "_last_call")}
        return state | {"_samples": tuple(self._samples), "_frames": tuple(self._frames)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **{k: History(*state[k]) for k in ("_samples", "_frames")})

    @cached_property
    def _source(self) -> MaskSource:
        return self._layer._stream_source()  # noqa: SLF001

    def _with_frames(self, mask: Tensor | None, samples: History) -> History:
        if mask is None or (isinstance(mask, Tensor) and mask.shape == (0,)):
            return self._frames
        assert samples.values is not None
        check = self._layer._check_mask_chunk  # noqa: SLF001
        return self._frames.extended("mask", check(mask, samples.values, not self._frames.total))

    def _advance(self, samples: History, frames: History, *, ended: bool) -> Tensor:
        """Take all steps that are possible. Nothing changes unless they all succeed."""
        operator, x, mask = self._source.operator, samples.values, frames.values
        assert x is not None
        own = (*((2,) if operator.negative_scales else ()), len(operator.rows))
        leading: Sequence[int] = x.shape[:-1]
        if mask is not None:
            leading = _checks.mask_broadcast(x.shape, mask.shape, (*own, mask.shape[-1]))
        dtype = _checks.complex_dtype(x) if operator.negative_scales else x.dtype
        results, step = [x.new_empty(*leading, 0, dtype=dtype)], self._n_steps
        layout = BatchLayout(leading, x.is_complex(), operator.negative_scales)
        while (start := self._start_of(step)) < samples.total:
            stop, last_frame = self._start_of(step + 1), (step + 1) * self._step_hops
            seen = stop + self._samples_ahead + 1, last_frame + self._frames_ahead + 1
            if seen[0] > samples.total or seen[1] > frames.total:
                if not ended:
                    break
                seen = samples.total, frames.total
            if wanted := range(max(start, 0), min(stop, samples.total)):
                results.append(self._mask(samples, frames, seen, wanted, layout, own))
            step += 1
        if len(results) > 1:  # Twice a period covers the next step, and its mirror image.
            period = self._last_call[1].plan.spec.period
            head = period * operator.axis.boundary.wraps_around
            samples = samples.trimmed(self._start_of(step) - 2 * period, head)
            hop = operator.axis.sampling.hop
            frames = frames.trimmed(step * self._step_hops - 2 * period // hop, 0)
        self._samples, self._frames, self._n_steps = samples, frames, step
        return torch.cat(results, -1)

    def _start_of(self, step: int) -> int:
        """Return the first sample of a step, which is the time of a frame."""
        axis = self._source.operator.axis
        return axis.origin + step * self._step_hops * axis.sampling.hop

    def _mask(
        self,
        samples: History,
        frames: History,
        seen: tuple[int, int],
        wanted: range,
        layout: BatchLayout,
        own: Sequence[int],
    ) -> Tensor:
        """Return the `wanted` samples (..., n), given how many samples and frames they may see."""
        operator = self._source.operator
        assert samples.values is not None
        call = self._call(samples.values, layout)
        block = operator.mask_plans.block_from(call, wanted)
        x = samples.read(operator.axis.boundary, seen[0], block.first_sample, call.plan.spec.period)
        mask = frames.read(
            BOUNDARIES["edge"], seen[1], block.first_frame, call.plan.pooled_shape[1]
        )
        stacked = layout.stack_masked(
            x.expand(*layout.shape, -1), mask.expand(*layout.shape, *own, -1)
        )
        return layout.unstack_masked(masked_inverse.apply_to_period(call, block, *stacked))

    def _call(self, x: Tensor, layout: BatchLayout) -> MaskCall:
        """Return the plan and the filters of a step, which last until the parameters change."""
        state = self._layer._stream_state()  # noqa: SLF001
        last = vars(self).get("_last_call")
        if last is None or not all(map(torch.equal, last[0], state)):
            hop, batch = self._source.operator.axis.sampling.hop, math.prod(layout.shape)
            like = x.real.new_empty(()).expand(batch, (self._step_hops + 1) * hop)
            call = self._source.operator.mask_plans.prepare(like, state)
            self._last_call: tuple[list[Tensor], MaskCall] = [t.clone() for t in state], call
        return self._last_call[1]
