"""Train on each fold, and score every heart by the model that never saw it."""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import torch
from sleepecg import get_toy_ecg

from ..common import files, training
from .baseline import Thresholding
from .data import FOLDS, NoisyECG, without_wander
from .model import Denoiser, snr, tuned_baseline

_QUIET = 30.0  # This is the SNR of a nearly clean ECG, in decibels.


@torch.no_grad()
def scores(
    model: Denoiser,
    dwt: Thresholding,
    data: NoisyECG,
    windows: int,
    ecgs: dict[str, np.ndarray] | None = None,
) -> dict[str, dict[str, float]]:
    """Return, for each test record, the mean SNR in decibels of each estimate of it.

    `ecgs` may give other clean records (channels, samples) by name, to use in their place.
    """

    def cleaned(noisy: torch.Tensor) -> torch.Tensor:
        return torch.cat([model(batch) for batch in noisy.split(data.batch_size)])

    model, mixtures = model.cpu().eval(), data.mixtures("test", windows, 2)
    result = {}
    for heart, ecg in (ecgs or dict(zip(data.testing, mixtures.ecgs, strict=True))).items():
        noisy, clean = replace(mixtures, ecgs=[ecg]).stacked()
        quiet, _ = replace(mixtures, ecgs=[ecg], decibels=(_QUIET, _QUIET)).stacked()
        estimates = {
            "input": noisy,
            "dwt": torch.from_numpy(dwt(noisy.numpy())),
            "model": cleaned(noisy),
            "turned over": -cleaned(-noisy),
            f"from {_QUIET:g} dB": cleaned(quiet),
        }
        result[heart] = {name: float(snr(y, clean)) for name, y in estimates.items()}
    return result


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m examples.denoise.cross_validate",
        description=__doc__,
        epilog="Other options, such as --model.method or --data.root, go to the example.",
    )
    folds = range(len(FOLDS))
    parser.add_argument("--folds", type=int, nargs="+", choices=folds, default=folds)
    parser.add_argument("--windows", type=int, default=256, help="for each heart")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args, rest = parser.parse_known_args(argv)
    runs, outside_runs, baselines = list[pd.DataFrame](), list[pd.DataFrame](), {}
    outside = {"208": without_wander(get_toy_ecg()[0][None])}  # This record is in no fold.
    for seed, fold in product(args.seeds, args.folds):
        options = [f"--seed_everything={seed}", *rest, f"--data.fold={fold}"]
        cli = training.configured(Denoiser, NoisyECG, "denoise", options)
        cli.trainer.fit(cli.model, cli.datamodule)
        validated = cli.trainer.callback_metrics["val_snr"]
        if fold not in baselines:  # It does not depend on the seed.
            baselines[fold] = tuned_baseline(cli.datamodule)
        for tables, ecgs in (runs, None), (outside_runs, outside):
            found = scores(cli.model, baselines[fold], cli.datamodule, args.windows, ecgs)
            tables.append(table := pd.DataFrame(found).T)
            table["over dwt"] = table["model"] - table["dwt"]
        print(f"seed {seed}, fold {fold}: validation SNR {validated:.2f} dB")
        print(pd.concat([runs[-1], outside_runs[-1]]).round(2).to_string(), flush=True)
    outside_mean = pd.concat(outside_runs).groupby(level=0).mean()
    print(
        "outside the folds, the mean over all models", outside_mean.round(2).to_string(), sep="\n"
    )
    each = pd.concat(runs)
    hearts = each.groupby(level=0).mean()
    summary = hearts.agg(["mean", "min"]), each.min().to_frame("min of any seed").T
    print("the mean over the seeds", pd.concat([hearts, *summary]).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    files.run(main)
