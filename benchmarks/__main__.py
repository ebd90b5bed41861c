"""Run the whole benchmark and rewrite its page in docs/, or time the layers on one device."""

import argparse
import warnings
from pathlib import Path

import torch

import torchcwt

from . import on_device
from .comparing import table
from .timing import Timer


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--device",
        type=torch.device,
        help="check and time the layers on cuda, mps or cpu, beside peers that need only torch",
    )
    parser.add_argument("--rounds", type=int, default=15, help="timed calls of each contestant")
    parser.add_argument(
        "--docs", type=Path, help="the folder to write to; with --device, run the rest there too"
    )
    args = parser.parse_args(argv)
    # The shortest signals are shorter than their lowest rows. That warns, but changes no time.
    warnings.simplefilter("ignore", torchcwt.CWTWarning)
    timer = Timer(args.device or torch.device("cpu"), args.rounds, torch.get_num_threads())
    if args.device is not None:
        try:
            torch.zeros(1, device=args.device).item()
        except (AssertionError, RuntimeError) as error:
            parser.error(f"--device={args.device} cannot be used here ({error}); try --device=cpu")
        print(table(["case", "torchcwt", "against", "result"], on_device.lines(timer)))
    if args.device is None or args.docs is not None:
        from . import report  # This needs the other libraries.

        report.write(timer, args.docs or Path(__file__).parents[1] / "docs")


if __name__ == "__main__":
    main()
