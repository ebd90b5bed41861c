"""Change an accelerogram until its response spectrum matches a target."""

import time
from pathlib import Path

import numpy as np
from jsonargparse import ArgumentParser
from matplotlib.figure import Figure

from ..common import files
from ..common.recordings import add_table_options, table_wishes
from ..common.text import InputError
from . import judge, records
from .matching import match
from .records import Record, Target
from .settings import Settings

_CONFIG = Path(__file__).parents[2] / "configs" / "earthquake.yaml"


def main(argv: list[str] | None = None) -> None:
    parser = ArgumentParser(
        prog="python -m examples.earthquake",
        description=__doc__,
        default_config_files=[str(_CONFIG)],
    )
    parser.add_argument("--config", action="config", help="a YAML file with any of these options")
    parser.add_argument("--record", type=Path | None, help="AT2 or columns; by default El Centro")
    parser.add_argument("--target", type=Path | None, help="columns of period (s) and PSA (g)")
    parser.add_argument("--dt", type=float | None, help="the time step in seconds")
    parser.add_argument("--column", help="the record's: its name, or its number from 1")
    parser.add_argument("--unit", help="the record's, such as g, gal or m/s2")
    add_table_options(parser)
    parser.add_argument("--target-column")
    parser.add_argument("--target-unit")
    parser.add_argument("--target-axis", choices=["period", "frequency"])
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("outputs/matched.AT2"),
        help="AT2, or .csv for the input's names, times and unit; the picture goes beside it",
    )
    parser.add_class_arguments(Settings, "settings")
    args = parser.parse_args(argv)
    settings, picture = Settings(**args.settings.as_dict()), args.output.with_suffix(".png")
    files.check_output(args.output, args.record, args.target)
    if picture == args.output:
        raise InputError(f"--output {args.output} is the picture's name; end it in .AT2")
    wishes = table_wishes(args, [args.column] if args.column else [])
    path, target = args.record or records.el_centro(), records.design_spectrum()
    record = records.read_record(path, args.dt, wishes, args.unit, print)
    if args.target:
        target_options = args.target_column, args.target_unit, args.target_axis
        target = records.read_target(args.target, *target_options, print)

    start = time.perf_counter()
    matched = match(record, target, settings)
    seconds = time.perf_counter() - start
    records.write_record(args.output, matched)

    periods, spectrum, misfit, peak, arias_gap = judge.verdict(record, matched, target, settings)
    spectra = [judge.response_spectrum(record, periods, settings.damping), spectrum]
    velocity, displacement = (abs(v[-1]) / abs(v).max() for v in judge.motion(matched))
    print(f"{record.title}: {len(record.acceleration)} samples, matched in {seconds:.0f} s")
    span = f"from {periods[0]:g} to {periods[-1]:g} s"
    print(f"misfit {span}: median {np.median(misfit):.2%}, maximum {misfit.max():.2%}")
    wanted = (
        f"has {target.peak:.3g} g" if target.peak else "has no period short enough to define it"
    )
    print(f"peak acceleration: {peak:.3g} g; the target {wanted}")
    print(f"at the end: velocity {velocity:.0e} and displacement {displacement:.0e} of their peaks")
    print(f"Arias build-up: at most {arias_gap:.1%} of the total from the original's")
    with files.replacing(picture) as partial:
        _draw(record, matched, target, periods, spectra).savefig(partial, dpi=100)
    print(f"wrote {args.output} and {picture}")


def _draw(
    record: Record, matched: Record, target: Target, periods: np.ndarray, spectra: list[np.ndarray]
) -> Figure:
    """Draw both records, and their `spectra` at `periods` beside the target."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic("sa;sv;sd;mi")
    figure.suptitle(record.title, parse_math=False)
    times = np.arange(len(record.acceleration)) * record.dt
    axes["s"].plot(periods, target.at(periods), color="black", lw=3, alpha=0.35, label="target")
    for label, color, one, spectrum in (
        ("original", "C0", record, spectra[0]),
        ("matched", "C3", matched, spectra[1]),
    ):
        axes["s"].loglog(periods, spectrum, color=color, lw=1, label=label)
        series = one.acceleration, *judge.motion(one), judge.arias_build_up(one)
        for key, values in zip("avdi", series, strict=True):
            axes[key].plot(times, values, color=color, lw=0.8, zorder=3 if one is record else 2)
    axes["m"].semilogx(periods, 100 * (spectra[1] / target.at(periods) - 1), color="C3", lw=1)
    axes["s"].legend()
    labels = (
        "PSA (g)",
        "misfit (%)",
        "acceleration (g)",
        "velocity (m/s)",
        "displacement (m)",
        "Arias / total",
    )
    for key, label in zip("smavdi", labels, strict=True):
        axes[key].set_ylabel(label)
    axes["m"].set_xlabel("period (s)")
    axes["i"].set_xlabel("time (s)")
    return figure


if __name__ == "__main__":
    files.run(main)
