"""The continuous wavelet transform."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .. import _checks
from .._bank.bank import FilterBank
from .._modes import without_compile
from .._operator.streams import Stream
from .._operator.windowing import ForwardWindowing, Windowing, check_padded
from .._time.boundaries import Boundary
from .._time.sampling import Sampling
from .._wavelets import Wavelet
from .forward_layer import output_precision, stream_checks
from .options import (
    MAX_HOP,
    BoundaryName,
    Learn,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
)
from .single_rate import SingleRateLayer


class Parts(NamedTuple):
    """The coefficients of the three kinds of rows. Each has the shape (..., rows, columns)."""

    residual: Tensor
    wavelet: Tensor
    scaling: Tensor


class CWT(SingleRateLayer):
    """The continuous wavelet transform, from signals (..., T) to coefficients (..., J + 2, T).

    There are J wavelet rows, each of which is the signal filtered by the wavelet at one scale. The
    residual row before them holds all higher frequencies, and the scaling row after them holds all
    lower ones, so that `ICWT` can invert the transform exactly. The output is complex for an
    analytic wavelet, which is one that passes only positive frequencies. float64 input is computed
    in float64, and all else in float32.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        compensate: Whether to include the residual row and the scaling row. Without them, the
            inverse is the band-passed signal.
        hop_length: Return only every `hop_length`-th column, without computing the others.
        oversample: The number of columns for each sample, by band-limited interpolation.
        sample_rate: The signal's sample rate. Frequencies are in its unit, such as hertz, and
            scales and times are in the reciprocal, such as seconds.
        f_min: The frequency of the lowest wavelet row. By default it is seven octaves below
            `f_max`.
        f_max: The frequency of the highest wavelet row. By default that row's filter has fallen to
            1e-3 of its peak at Nyquist, but `f_max` is at least a tenth of the sample rate.
        n_scales: J, the number of wavelet rows, which are spaced evenly in log frequency.
        voices_per_octave: Instead of `n_scales`, the least number of rows in an octave. By default
            it is 8, or more for a wavelet with a narrow band.
        frequencies: Instead of the last four options, the frequency of each row, in any order.
        scales: Instead of `frequencies`, the scale of each row. A row may peak above Nyquist.
        shapes: The wavelet's shape parameter, such as `omega0`, for each row. Pass one number, one
            for each row, or a function of a row's frequency.
        norm: How the rows are scaled. With "amplitude", a unit cosine at a row's frequency has
            amplitude 1. With "energy", each filter has unit L2 norm. A number p gives the wavelet
            at scale a the factor a^-p.
        boundary: What lies beyond the signal's ends: "symmetric", "reflect", "periodic", "zero",
            "edge", or "full", which pads with zeros and also keeps the columns beyond both ends.
            The default is "symmetric", but "zero" for `VR` and for causal layers.
        negative_scales: Whether to add an axis of size 2 before the rows, for positive and negative
            frequencies. An analytic wavelet needs it to take complex signals.
        learn: What to train for each row: "scales", "shape", or a sequence of both.
        causal: Whether to use minimum-phase filters, so that no column depends on a later sample.
        signal_length: A length whose filters are built at once and kept as buffers. Other lengths
            still work.
        check_finite: Whether to raise an error that names the first NaN or infinity in the input.

    Examples:
        >>> cwt = CWT("morlet", sample_rate=16000, f_min=50, f_max=5000, n_scales=96)
        >>> cwt(torch.randn(4, 16000)).shape
        torch.Size([4, 98, 16000])
    """

    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {
        "compensate": True,
        "hop_length": 1,
        "oversample": 1,
    }
    hop_length: int
    oversample: int

    @explain_wrong_keywords()
    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        compensate: bool = True,
        hop_length: int = 1,
        oversample: int = 1,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        n_scales: int | None = None,
        voices_per_octave: float | None = None,
        frequencies: Numbers | None = None,
        scales: Numbers | None = None,
        shapes: Shapes | None = None,
        norm: Norm = "amplitude",
        boundary: BoundaryName | None = None,
        negative_scales: bool = False,
        learn: Learn | Sequence[Learn] = (),
        causal: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        hop_length = _checks.count("hop_length", hop_length, MAX_HOP)
        oversample = _checks.count("oversample", oversample, 1024)
        if causal and oversample > 1:
            raise ValueError(
                f"oversample={oversample} interpolates from later samples, which causal=True "
                "forbids; use oversample=1"
            )
        own = {"hop_length": hop_length, "oversample": oversample}
        super().__init__(wavelet, common_options(locals()), compensate=compensate, own_options=own)

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the coefficients (..., rows, columns).

        Args:
            x: The signals (..., T).
            lengths: For a padded batch, each signal's number of samples. A signal gets the columns
                that it would get alone, and then zeros.
        """
        if lengths is not None:
            return without_compile(self._forward_padded)(x, lengths)
        signal = self._check_signal(x)
        self._warn_on_first_call(signal)
        (coefficients,) = self._operator.transform(signal, self._state())
        return output_precision(coefficients, x)

    def split(self, coefficients: Tensor) -> Parts:
        """Split `coefficients` (..., rows, columns) into the views `(residual, wavelet, scaling)`.

        Each keeps its axis of rows. With `compensate=False`, the first and the last have no rows.
        """
        _checks.with_rows("coefficients", coefficients, (len(self._operator.rows),))
        extra, n_scales = int(self.compensate), self._operator.bank.n_scales
        spans = (0, extra), (extra, n_scales), (extra + n_scales, extra)
        return Parts(*(coefficients.narrow(-2, *span) for span in spans))

    def stream(self) -> Stream:
        """Start a signal that arrives in chunks. The boundary must be "zero", "edge" or "full"."""
        return Stream(self)

    def _windowing(self, lookahead: int | None) -> Windowing:
        check_padded(self._operator.axis.boundary)
        return ForwardWindowing(self._operator, self._bank.values, stream_checks(self))

    def _forward_padded(self, given: Tensor, given_lengths: Any) -> Tensor:
        """Implement `forward` for a padded batch, with one call for each length."""
        x, lengths = self._check_padded(given, given_lengths)
        operator, state = self._operator, self._state()
        self._warn_on_first_call(x)
        if not lengths.per_signal:
            return operator.transform(x, state)[0]

        def transform(length: int, signals: Tensor) -> Tensor:
            return output_precision(operator.transform(signals[:, :length], state)[0], given)

        return lengths.map_by_length(transform, [x], operator.axis.n_columns(x.shape[-1]))

    def _sampling(self, bank: FilterBank, boundary: Boundary) -> Sampling:
        options = self._fixed_options
        return Sampling(Fraction(options["hop_length"], options["oversample"]))
