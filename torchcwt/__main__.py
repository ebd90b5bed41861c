"""`python -m torchcwt` prints the versions and the backend, and why that is not the fastest one."""

import platform
import sysconfig
from pathlib import Path

import torch

from . import __version__, backend
from ._engine.native import kernel

if __name__ == "__main__":
    print(f"torchcwt {__version__} in {Path(__file__).parent}")
    print(
        f"torch {torch.__version__}, Python {platform.python_version()}, {sysconfig.get_platform()}"
    )
    print(f"backend: {backend()}")
    print(kernel.explain())
