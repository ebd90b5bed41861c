"""Making the convolutions for a transform, as small as gives its result.

How long the taps must be depends on the wavelet, the boundary and the hop together. So the
convolutions are compared with the transform on a few hard signals, and are made larger until they
agree.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._forward.forward_transform import ForwardTransform
from .._masking import masked_inverse
from .._masking.mask_plans import MaskPlans, nearest_wavelet_rows
from .._modes import outside_tracing
from .._time import ringing
from .._time.boundaries import name_of, padded_boundaries
from .._time.rates import alias_free_rates, pooling_rates
from .layout import Effort, lay_out
from .modules import MaskConvolutions, PowerConvolutions

# The promise is 2e-4 of the largest value. The rest is room for signals unlike the probes.
_MAX_ERROR = 1e-4
_EFFORTS = [
    Effort(*values) for values in zip((1e-4, 2e-5, 2e-6), ringing.CONVOLVED, (1, 1, 2), strict=True)
]
_MASK_ALIASING = 1e-5, 5e-5  # These errors through the main and the side lobes pass the comparison.
_PROBE_HOPS, _MIN_PROBE_LENGTH = 6, 3001

_Module = TypeVar("_Module", bound=nn.Module)


class InexactError(ValueError):
    """No convolutions of a reasonable size give the transform's result."""


def freeze_power(transform: ForwardTransform, parameters: Sequence[Tensor]) -> PowerConvolutions:
    """Return the convolutions, in float32 on the CPU, for a transform that pools."""
    bank, axis, which = transform.plans.bank, transform.plans.axis, transform.plans.rows
    hop = axis.sampling.hop

    def build(effort: Effort) -> PowerConvolutions:
        rates = pooling_rates(bank, hop, bank.quantize(parameters), tight=False)
        groups = lay_out(bank, parameters, which, hop, rates, effort, with_dual=False)
        return PowerConvolutions(axis, groups)

    def error(module: PowerConvolutions, x: Tensor, lengths: Tensor) -> float:
        (expected,) = transform(x.double(), parameters, False)
        return _relative(module(x, lengths, False) - expected, expected)

    return outside_tracing(lambda: _smallest(build, error, transform))


def freeze_mask(
    transform: ForwardTransform, plans: MaskPlans, parameters: Sequence[Tensor]
) -> MaskConvolutions:
    """Return the convolutions, in float32 on the CPU, that apply a mask with these `plans`."""
    bank, axis, n_rows = transform.plans.bank, transform.plans.axis, len(transform.plans.rows)
    hop, all_rows = axis.sampling.hop, range(bank.n_scales + 2)

    def build(effort: Effort) -> MaskConvolutions:
        rates = alias_free_rates(bank, bank.quantize(parameters), hop, *_MASK_ALIASING)
        groups = lay_out(bank, parameters, all_rows, hop, rates, effort, with_dual=True)
        if n_rows == len(all_rows):
            return MaskConvolutions(axis, groups, torch.arange(n_rows))
        return MaskConvolutions(axis, groups, nearest_wavelet_rows(bank.rows(parameters).centre))

    def error(module: MaskConvolutions, x: Tensor, lengths: Tensor) -> float:
        shape = len(x), n_rows, axis.n_columns(x.shape[1])
        mask = torch.rand(shape, generator=torch.Generator().manual_seed(1)).round().to(x)
        expected = masked_inverse.apply(plans, x, mask, parameters)
        found = module(x, lengths, mask[:, None], torch.full_like(lengths, shape[2]))
        return _relative(found - expected, expected)

    return outside_tracing(lambda: _smallest(build, error, transform))


@torch.no_grad()
def _smallest(
    build: Callable[[Effort], _Module],
    error: Callable[[_Module, Tensor, Tensor], float],
    transform: ForwardTransform,
) -> _Module:
    """Return the first module whose `error` is small, given signals and their lengths."""
    axis = transform.plans.axis
    length = max(_PROBE_HOPS * axis.sampling.hop + 1, _MIN_PROBE_LENGTH)
    x = torch.randn(3, length, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    x[1] = torch.where(x[1].abs() > 3, x[1], 0)  # Clicks.
    x[2] = (x[2] + 1) * (torch.arange(length) < length / 2)  # Noise on an offset, and then silence.
    for effort in _EFFORTS:
        found = error((module := build(effort)).float(), x, torch.full((len(x), 1), length))
        if found <= _MAX_ERROR:
            return module
    remedy = "use a wavelet that dies out faster, or more rows"
    if not axis.boundary.padded:
        remedy = (
            f"under boundary={name_of(axis.boundary)!r} a row that reaches Nyquist rings for ever, "
            f"so lower f_max, or use boundary={padded_boundaries()}"
        )
    raise InexactError(
        f"this layer cannot be turned into convolutions, which would be off by {found:.1e} of the "
        f"largest value; {remedy}"
    )


def _relative(difference: Tensor, expected: Tensor) -> float:
    """Return the worst signal's largest error over its largest value, given (batch, ...)."""
    errors, sizes = (t.abs().flatten(1).amax(1) for t in (difference, expected))
    return float((errors / sizes.clamp(min=1e-300 if sizes.itemsize == 8 else 1e-30)).max())
