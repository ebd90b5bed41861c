"""The command `torchcwt`, which is also `python -m torchcwt`."""

import argparse
import math
import platform
import signal
import sys
import sysconfig
from pathlib import Path

import torch

from . import __version__, backend
from ._engine.native import kernel


def main(argv: list[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if arguments.command is None:
        print(f"torchcwt {__version__} in {Path(__file__).parent}")
        python = f"Python {platform.python_version()}, {sysconfig.get_platform()}"
        print(f"torch {torch.__version__}, {python}")
        print(f"backend: {backend()}")
        print(kernel.explain())
        return 0
    try:
        from ._audio import command
    except (ImportError, OSError) as error:  # soundfile raises the second if it lacks its library.
        sys.exit(
            f"error: clean needs the extra 'audio' ({error}); run `pip install soundfile tqdm`"
        )
    # Exiting by an exception removes a partial file.
    earlier = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        return command.clean(arguments)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _parser() -> argparse.ArgumentParser:
    about = (
        "Without a command, print the versions and the backend, and why that is not the fastest."
    )
    parser = argparse.ArgumentParser(prog="torchcwt", description=about)
    about = "remove the noise from an audio file, or from all those in a folder"
    clean = parser.add_subparsers(dest="command").add_parser("clean", help=about, description=about)
    clean.add_argument("input", type=Path, help="a file, or a folder with its subfolders")
    clean.add_argument("output", type=Path, help="a folder, or a file whose ending sets the format")
    noise = clean.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        default="background",
        metavar="KIND",
        help="'background' for the pretrained suppressor, which is the default, 'white' for hiss, "
        "or an audio file of the noise alone",
    )
    noise.add_argument(
        "--noise-seconds", type=_size, metavar="S", help="each file starts with S s of noise alone"
    )
    clean.add_argument("--hum", type=_size, metavar="HZ", help="also remove mains hum, such as 50")
    clean.add_argument(
        "--max-attenuation",
        type=_size,
        default=math.inf,
        metavar="DB",
        help="turn nothing down by more than this many decibels",
    )
    clean.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    return parser


def _size(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not valid; give a number, 0 or more")


if __name__ == "__main__":
    sys.exit(main())
