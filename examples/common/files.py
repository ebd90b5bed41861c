"""Running a command, and writing its results so that a failure leaves nothing half done."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

from torchcwt._audio.audio_files import replacing

from .recordings import read_recording
from .sampling import Wishes
from .text import InputError

__all__ = ["check_output", "read_signal", "replacing", "run"]


def run(main: Callable[[], None]) -> None:
    """Run a command, and report an error that the user can correct without a traceback."""
    try:
        main()
    except (ValueError, OSError, soundfile.SoundFileError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def check_output(output: Path, *inputs: Path | None) -> None:
    """Refuse an output that is a folder, or that would overwrite one of the inputs."""
    if output.is_dir():
        raise InputError(f"the output {output} is a folder; give a file name")
    for source in inputs:
        if source is not None and source.exists() and output.exists() and output.samefile(source):
            raise InputError(f"the output {output} is also an input; choose another name")


def read_signal(path: Path, sample_rate: float | None) -> tuple[np.ndarray, float | None]:
    """Return float64 (channels, samples) and the sample rate, if it is given or in the file."""
    recording = read_recording(path, Wishes(sample_rate))
    return recording.samples, recording.rate
