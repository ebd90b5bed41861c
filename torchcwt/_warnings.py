"""The warning for results that are computed as asked, but probably not as meant."""

import sys
import warnings
from pathlib import Path

import torch

_FOLDERS = str(Path(__file__).parent), str(Path(torch.__file__).parent)


class CWTWarning(UserWarning):
    """The input or the options probably give a misleading result. It says why, and what to do.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", CWTWarning)
    """


def warn(message: str) -> None:
    """Issue a `CWTWarning` that points at the first caller outside this package and torch."""
    frame, level = sys._getframe(), 1  # noqa: SLF001 (`skip_file_prefixes` needs Python 3.12)
    while frame.f_back and frame.f_code.co_filename.startswith(_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CWTWarning, stacklevel=level)
