"""The inverse transform."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

from torch import Tensor

from .. import _checks
from .._modes import without_compile
from .._operator.streams import Stream
from .._operator.windowing import InverseWindowing, Windowing
from .._threads import single_threaded
from . import input_warnings
from .cwt import CWT
from .forward_layer import check_condition, operator_of
from .layer import Layer
from .lengths import Lengths
from .multirate import MultirateCWT
from .stream_checks import ChunkChecks


class ICWT(Layer):
    """The inverse of a `CWT` or a `MultirateCWT`, from its coefficients to signals (..., T).

    It uses the transform's own filter bank, whether that is learned or not. For edited coefficients
    it returns the signal whose transform is nearest to them in the least-squares sense.

    Args:
        transform: The layer to invert. It is refused if its rows leave a band uncovered, or if it
            has a hop. `ApplyMask` takes a layer with a hop.
        method: "exact", or "quadrature" for the plain weighted sum over the rows, which is exact
            only in the limit of infinitely many.

    Examples:
        >>> cwt, x = CWT(), torch.randn(1000, dtype=torch.float64)
        >>> torch.allclose(ICWT(cwt)(cwt(x)), x, rtol=0, atol=1e-12)
        True
    """

    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        "method": partial(_checks.choice, allowed=("exact", "quadrature"))
    }

    @single_threaded()
    def __init__(
        self, transform: CWT | MultirateCWT, method: Literal["exact", "quadrature"] = "exact"
    ) -> None:
        super().__init__()
        if not isinstance(transform, CWT | MultirateCWT):
            raise TypeError(
                f"transform={transform!r} cannot be inverted; pass a CWT or a MultirateCWT, or use "
                "ApplyMask to mask a signal with a Scalogram's frames"
            )
        if isinstance(transform, CWT) and transform.hop_length > 1:
            raise ValueError(
                f"hop_length={transform.hop_length} drops columns that the inverse needs; use "
                "hop_length=1, ApplyMask to mask a signal at this hop, or MultirateCWT for fewer "
                "coefficients that still invert"
            )
        self.transform = transform
        self.method = method
        operator, state = operator_of(transform)
        if transform.signal_length is not None and state and not operator.bank.learn:
            operator.inverse.precompute(state[0], transform.signal_length)

    def forward(
        self,
        coefficients: Tensor | Sequence[Tensor],
        length: int | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Return the signals (..., T).

        Args:
            coefficients: What the transform returned, edited or not: (..., rows, columns), or one
                such tensor for each band of a `MultirateCWT`.
            length: T. By default it follows from the number of columns, but multirate bands without
                a residual row need it.
            lengths: For a padded batch, each signal's number of samples. A signal gets what it
                would get alone, and then zeros.
        """
        if lengths is not None:
            return without_compile(self._forward_padded)(coefficients, length, lengths)
        operator, state = operator_of(self.transform)
        if isinstance(self.transform, MultirateCWT):
            given = enumerate(_checks.multirate_bands(coefficients, operator.output_rows))
            bands = [self._check_rows(f"coefficients[{i}]", c, c.shape[-2]) for i, c in given]
            if length is None and not operator.compensate:
                raise ValueError(
                    "length=None, and bands without a residual row do not determine it; "
                    "pass length=T"
                )
        else:
            bands = [self._check_rows("coefficients", coefficients)]
        if self._first_call.consume(bands[0]):
            for i, band in enumerate(bands):
                name = f"coefficients[{i}]" if len(bands) > 1 else "coefficients"
                input_warnings.warn_if_not_finite(name, band)
        if length is None:
            length = operator.axis.length_of(bands[0].shape[-1])
        length = _checks.count("length", length)
        return operator.invert(bands, length, state, self.method == "exact")

    def stream(self) -> Stream:
        """Start coefficients that arrive in chunks. The transform must be able to stream."""
        if isinstance(self.transform, MultirateCWT):
            raise ValueError("a MultirateCWT's rates depend on the whole length; stream a CWT")
        return Stream(self)

    def extra_repr(self) -> str:
        return "" if self.method == "exact" else f"method={self.method!r}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "method" and isinstance(value, str) and value == "exact":
            check_condition(self.transform)
        super().__setattr__(name, value)

    def _windowing(self, lookahead: int | None) -> Windowing:
        transform, exact = self.transform, self.method == "exact"
        operator = operator_of(transform)[0]
        return InverseWindowing(
            operator, lambda: operator_of(transform)[1], ChunkChecks(self._check_rows), exact
        )

    def _forward_padded(self, coefficients: Any, length: int | None, given_lengths: Any) -> Tensor:
        """Implement `forward` for a padded batch, with one call for each length."""
        if isinstance(self.transform, MultirateCWT):
            raise ValueError(
                "lengths does not work with a MultirateCWT, whose rates depend on it; use a CWT"
            )
        (operator, state), exact = operator_of(self.transform), self.method == "exact"
        c, n_columns = _checks.floating("coefficients", coefficients), operator.axis.n_columns
        padded_length = operator.axis.length_of(c.shape[-1])
        if length is not None and length != padded_length:
            raise ValueError(
                f"length={length}, but the columns give {padded_length}; pass that, or leave it out"
            )
        leading_shape = c.shape[: -3 if operator.negative_scales else -2]
        lengths = Lengths(given_lengths, leading_shape, padded_length)
        c = self._check_rows("coefficients", lengths.fill_padding(c, n_columns))
        if self._first_call.consume(c):
            input_warnings.warn_if_not_finite("coefficients", c)
        if not lengths.per_signal:
            return operator.invert([c], padded_length, state, exact)

        def invert(length: int, batch: Tensor) -> Tensor:
            return operator.invert([batch[..., : n_columns(length)]], length, state, exact)

        return lengths.map_by_length(invert, [c], padded_length)

    def _check_rows(self, name: str, c: Any, n_rows: int | None = None) -> Tensor:
        """Check coefficients (..., n_rows, columns), and return them in floating point."""
        layer, operator = self.transform, operator_of(self.transform)[0]
        n_rows = n_rows or operator.output_rows[0]
        c = _checks.with_rows(name, c, (2, n_rows) if operator.negative_scales else (n_rows,))
        if operator.bank.analytic and not c.is_complex():
            raise ValueError(
                f"{name} is real ({c.dtype}), but {layer.wavelet!r} gives complex coefficients; "
                "keep their phase, for example by multiplying them with a real mask"
            )
        if layer.check_finite:
            _checks.finite(name, c)
        return c
