"""The inverse transform."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor, nn

from .. import _checks
from .._operator.streams import InverseStream, Stream
from .cwt import CWT
from .multirate import MultirateCWT
from .stored import Layer
from .transform import operator_of

_HOLE = 1e4  # A frame whose condition is above this is refused.


class ICWT(Layer):
    """The inverse of a `CWT` or a `MultirateCWT`: its coefficients to (..., T).

    It uses the transform's own filter bank, learned or not. For edited coefficients it returns the
    signal whose transform is nearest to them in the least-squares sense.

    Args:
        transform: The layer to invert.
        method: "exact", or "quadrature" for the paper's sum over scales with no correction.

    Example:
        >>> cwt, x = CWT(), torch.randn(1000, dtype=torch.float64)
        >>> torch.allclose(ICWT(cwt)(cwt(x)), x, rtol=0, atol=1e-12)
        True
    """

    def __init__(
        self, transform: CWT | MultirateCWT, method: Literal["exact", "quadrature"] = "exact"
    ) -> None:
        super().__init__()
        if not isinstance(transform, CWT | MultirateCWT):
            raise TypeError(
                f"transform={transform!r} cannot be inverted; pass a CWT or a MultirateCWT"
            )
        if isinstance(transform, CWT) and transform.hop_length > 1:
            raise ValueError(
                f"hop_length={transform.hop_length} drops columns that the inverse needs; use "
                "hop_length=1, or MultirateCWT for fewer coefficients that still invert"
            )
        self.transform = transform
        self.method = _checks.choice("method", method, ("exact", "quadrature"))
        operator, state = operator_of(transform)
        if self.method == "exact" and not operator.bank.learn:
            self._refuse_holes(*operator.bank.initial_condition)
        if transform.signal_length is not None and not operator.bank.learn:
            operator.inverse.prepare(state[0], transform.signal_length)

    def forward(self, coefficients: Tensor | Sequence[Tensor], length: int | None = None) -> Tensor:
        """Return the signal.

        Args:
            coefficients: What the transform returned, edited or not.
            length: The signal's number of samples. By default the columns tell it, which they
                cannot for multirate bands without a residual row.
        """
        operator, state = operator_of(self.transform)
        if isinstance(self.transform, MultirateCWT):
            given = enumerate(_checks.bands(coefficients, operator.output_rows))
            bands = [self._checked(f"coefficients[{i}]", c, c.shape[-2]) for i, c in given]
            if length is None and not operator.compensate:
                raise ValueError("length=None, and these bands do not tell it; pass length=T")
        else:
            bands = [self._checked("coefficients", coefficients)]
        if length is None:
            length = operator.axis.length_of(bands[0].shape[-1])
        length = _checks.count("length", length)
        return operator.invert(bands, length, state, self.method == "exact")

    def stream(self) -> Stream:
        """Start coefficients that arrive in chunks, under a boundary that can stream."""
        if isinstance(self.transform, MultirateCWT):
            raise ValueError("a MultirateCWT's rates depend on the whole length; stream a CWT")
        operator = operator_of(self.transform)[0]
        return InverseStream(operator, self._shared, self._checked, self.method == "exact")

    def extra_repr(self) -> str:
        return "" if self.method == "exact" else f"method={self.method!r}"

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        # A model holds the bank twice, here and in the transform. safetensors refuses aliases.
        state = super().state_dict(*args, **kwargs)
        prefix = kwargs.get("prefix", "")
        for name, _ in self.named_parameters():
            if not isinstance(state[prefix + name], nn.Parameter):
                state[prefix + name] = state[prefix + name].clone()
        return state

    def _shared(self) -> Sequence[Tensor]:
        return operator_of(self.transform)[1]

    def _refuse_holes(self, condition: float, place: float) -> None:
        if not condition <= _HOLE:
            raise ValueError(
                f"the rows of {self.transform!r} leave a hole near frequency "
                f"{place * self.transform.sample_rate / (2 * math.pi):.4g}, where they cover "
                f"{1 / condition:.1e} of their best; add rows there (a larger n_scales or "
                "voices_per_octave) or use a wavelet with a wider band"
            )

    def _checked(self, name: str, c: Any, rows: int | None = None) -> Tensor:
        layer, operator = self.transform, operator_of(self.transform)[0]
        rows = rows or operator.output_rows[0]
        c = _checks.with_rows(name, c, (2, rows) if operator.signs else (rows,))
        if operator.bank.analytic and not c.is_complex():
            raise ValueError(
                f"{name} is real ({c.dtype}), but {layer.wavelet!r} gives complex coefficients; "
                "keep their phase, for example by multiplying them with a real mask"
            )
        if layer.check_finite:
            _checks.finite(name, c)
        return c
