"""The transform and its inverse in one call each. NumPy in gives NumPy out.

Each call designs its filters anew, so keep a `CWT` for repeated use.
"""

from typing import Any, Literal, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ._layers.cwt import CWT
from ._layers.icwt import ICWT
from ._wavelets import Wavelet

__all__ = ["cwt", "icwt"]

_Method = Literal["exact", "quadrature"]


@overload
def cwt(x: Tensor, wavelet: Wavelet | str = ..., **options: Any) -> Tensor: ...
@overload
def cwt(x: ArrayLike, wavelet: Wavelet | str = ..., **options: Any) -> Any: ...
def cwt(x: Any, wavelet: Wavelet | str = "morlet", **options: Any) -> Any:
    """Transform a tensor, an array or a list, as `CWT(wavelet, **options)` does.

    Example:
        >>> cwt(np.ones(100), "ricker", scales=[2, 4, 8]).shape
        (5, 100)
    """
    return _through(_layer(wavelet, options), "x", x)


@overload
def icwt(
    coefficients: Tensor, wavelet: Wavelet | str = ..., *, method: _Method = ..., **options: Any
) -> Tensor: ...
@overload
def icwt(
    coefficients: ArrayLike, wavelet: Wavelet | str = ..., *, method: _Method = ..., **options: Any
) -> Any: ...
def icwt(
    coefficients: Any,
    wavelet: Wavelet | str = "morlet",
    *,
    method: _Method = "exact",
    **options: Any,
) -> Any:
    """Invert `cwt`. Give it the same wavelet and options.

    Example:
        >>> icwt(cwt([1.0, 2.0, 3.0], "paul"), "paul").round(9)
        array([1., 2., 3.])
    """
    return _through(ICWT(_layer(wavelet, options), method), "coefficients", coefficients)


def _layer(wavelet: Wavelet | str, options: dict[str, Any]) -> CWT:
    if options.get("learn"):
        raise ValueError(
            f"learn={options['learn']!r} has no effect in a single call; keep a CWT layer instead"
        )
    return CWT(wavelet, **options)


def _through(layer: torch.nn.Module, name: str, values: Any) -> Any:
    if isinstance(values, Tensor):
        return layer(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; fill them in with {name}.filled(...)")
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}; pass numbers")
    if array.dtype.kind == "c":
        dtype: type = np.complex128 if array.itemsize > 8 else np.complex64
    else:
        dtype = np.float64 if array.dtype.kind == "f" and array.itemsize > 4 else np.float32
    # The copy has native byte order and positive strides, and may be written to.
    return layer(torch.from_numpy(np.array(array, dtype, order="C"))).numpy()
