"""The inverse transform."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from .. import _checks
from .._modes import eagerly
from .._operator.streams import InverseStream, Stream
from . import cautions
from .cwt import CWT
from .lengths import Lengths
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

    def forward(
        self,
        coefficients: Tensor | Sequence[Tensor],
        length: int | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Return the signal.

        Args:
            coefficients: What the transform returned, edited or not.
            length: The signal's number of samples. By default the columns tell it, which they
                cannot for multirate bands without a residual row.
            lengths: For a padded batch. Each signal gets what it would get alone, and then zeros.
        """
        if lengths is not None:
            return eagerly(self._each_alone)(coefficients, length, lengths)
        operator, state = operator_of(self.transform)
        if isinstance(self.transform, MultirateCWT):
            given = enumerate(_checks.bands(coefficients, operator.output_rows))
            bands = [self._checked(f"coefficients[{i}]", c, c.shape[-2]) for i, c in given]
            if length is None and not operator.compensate:
                raise ValueError("length=None, and these bands do not tell it; pass length=T")
        else:
            bands = [self._checked("coefficients", coefficients)]
        if self._once.take(bands[0]):
            for i, band in enumerate(bands):
                cautions.not_finite(
                    f"coefficients[{i}]" if len(bands) > 1 else "coefficients", band
                )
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

    def _each_alone(self, coefficients: Any, length: int | None, lengths: Any) -> Tensor:
        (operator, state), exact = operator_of(self.transform), self.method == "exact"
        if isinstance(self.transform, MultirateCWT):
            raise ValueError(
                "lengths does not work with a MultirateCWT, whose rates depend on it; use a CWT"
            )
        c, columns = _checks.floating("coefficients", coefficients), operator.axis.columns
        most = operator.axis.length_of(c.shape[-1])
        if length is not None and length != most:
            raise ValueError(
                f"length={length}, but the columns give {most}; pass that, or leave it out"
            )
        padded = Lengths(lengths, c.shape[: -3 if operator.signs else -2], most)
        c = self._checked("coefficients", padded.masked(c, columns))
        if self._once.take(c):
            cautions.not_finite("coefficients", c)
        if not padded.each:
            return operator.invert([c], most, state, exact)

        def invert(own: Tensor, length: int) -> Tensor:
            return operator.invert([own[..., : columns(length)]], length, state, exact)

        return padded.apply(invert, c, most)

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
