"""The continuous wavelet transform."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Unpack

from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._modes import eagerly
from .._operator.boundaries import Boundary
from .._operator.sampling import Sampling
from .._operator.streams import ForwardStream, Stream
from .._wavelets import Wavelet
from .options import MOST_HOP, Options
from .transform import narrowed
from .uniform import UniformTransform


class Parts(NamedTuple):
    """The three kinds of rows."""

    residual: Tensor
    wavelet: Tensor
    scaling: Tensor


class CWT(UniformTransform):
    """The continuous wavelet transform: (..., T) to (..., J + 2, T).

    The rows are the residual row, the J wavelet rows and the scaling row. The output is complex
    for an analytic wavelet. float64 input is computed in float64, all else in float32.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        compensate: Whether to include the residual and scaling rows, which hold what lies above
            and below the wavelet rows.
        hop_length: Return only every this-many-th column, without computing the others.
        oversample: Columns per sample.
        sample_rate: Frequencies are in its unit, and scales and times in the reciprocal.
        f_min, f_max: The lowest and the highest row. By default seven octaves, as high as the
            wavelet fits under Nyquist.
        n_scales, voices_per_octave: The number of log-spaced rows, or their least density.
        frequencies, scales: Explicit rows instead, kept in the order given.
        shapes: A shape parameter for each row, such as `omega0`, or a function of its frequency.
        norm: "amplitude", "energy", or the exponent p of the factor a^-p.
        boundary: "symmetric", "reflect", "periodic", "zero", "edge", or "full", which also keeps
            the shifts beyond both ends. By default "symmetric", but "zero" for `VR` and for causal
            layers.
        negative_scales: Add an axis before the rows, for positive and negative frequencies.
        learn: "scales", "shape" or both: what to train, row by row.
        causal: Use minimum-phase filters, so that no column depends on a later sample.
        signal_length: Build the filters for this length now, and keep them as buffers.
        check_finite: Raise an error that names the first NaN or infinity.

    Example:
        >>> cwt = CWT("morlet", sample_rate=16000, f_min=50, f_max=5000, n_scales=96)
        >>> cwt(torch.randn(4, 16000)).shape
        torch.Size([4, 98, 16000])
    """

    hop_length: int
    oversample: int

    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        compensate: bool = True,
        hop_length: int = 1,
        oversample: int = 1,
        **options: Unpack[Options],
    ) -> None:
        hop_length = _checks.count("hop_length", hop_length, MOST_HOP)
        oversample = _checks.count("oversample", oversample, 1024)
        if options.get("causal") and oversample > 1:
            raise ValueError(
                f"oversample={oversample} interpolates from later samples, which causal=True "
                "forbids; use oversample=1"
            )
        columns = {"hop_length": hop_length, "oversample": oversample}
        super().__init__(wavelet, compensate, columns, **options)

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the coefficients.

        Args:
            lengths: For a padded batch. Each signal gets what it would get alone, and then zeros.
        """
        if lengths is not None:
            return narrowed(eagerly(self._each_alone)(x, lengths), x)
        self._first_look(signal := self._signal(x))
        (coefficients,) = self._operator.transform(signal, self._state())
        return narrowed(coefficients, x)

    def split(self, coefficients: Tensor) -> Parts:
        """The views `(residual, wavelet, scaling)`. Each keeps its axis of rows.

        With `compensate=False` the first and the last have no rows.
        """
        _checks.with_rows("coefficients", coefficients, (len(self._operator.rows),))
        extra, count = int(self.compensate), self._operator.bank.count
        spans = (0, extra), (extra, count), (extra + count, extra)
        return Parts(*(coefficients.narrow(-2, *span) for span in spans))

    def stream(self) -> Stream:
        """Start a signal that arrives in chunks. The boundary must be "zero", "edge" or "full"."""
        return ForwardStream(self._operator, self._bank.values, self._checked)

    def _each_alone(self, x: Tensor, lengths: Any) -> Tensor:
        (x, padded), operator, state = self._padded(x, lengths), self._operator, self._state()
        self._first_look(x)
        if not padded.each:
            return operator.transform(x, state)[0]
        size = operator.axis.columns(x.shape[-1])
        return padded.apply(lambda own, n: operator.transform(own[:, :n], state)[0], x, size)

    def _sampling(self, bank: Bank, boundary: Boundary) -> Sampling:
        return Sampling(Fraction(self._design["hop_length"], self._design["oversample"]))

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "compensate": True, "hop_length": 1, "oversample": 1}
