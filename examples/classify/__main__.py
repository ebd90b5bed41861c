"""Classify the data sets in a folder of the UCR or UEA archive, and print their test accuracies.

The data set NAME has the files NAME/NAME_TRAIN.tsv and NAME/NAME_TEST.tsv, in which each line holds
a class and then one series. They may also be .ts files, and may end in .gz. Or it is one file
NAME.npz, with the arrays X_train, y_train, X_test and y_test.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

from torchcwt.sklearn import WaveletClassifier

from ..common import files
from ..common.text import InputError
from .archive import Split, find_files, find_names, read_splits
from .estimator import Banks, train
from .features import stft_banks, wavelet_banks
from .picture import draw

# The design of the features never saw these: every third of 70 data sets, in the order of length.
_HELD_OUT = """
    Beef Chinatown Coffee CricketX DiatomSizeReduction DistalPhalanxOutlineCorrect Earthquakes
    FacesUCR FiftyWords GunPoint GunPointOldVersusYoung Ham HouseTwenty InsectEPGRegularTrain
    MiddlePhalanxOutlineCorrect MoteStrain OliveOil PowerCons ProximalPhalanxOutlineAgeGroup
    SonyAIBORobotSurface1 Strawberry SwedishLeaf WormsTwoClass
"""


def _accuracy(banks: Banks, training: Split, test: Split) -> float:
    split = training
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            classifier = WaveletClassifier(banks).fit(training.series, training.labels)
            split = test  # As a list, its series may have another length than the training series.
            accuracy = classifier.score(list(test.series), test.labels)
        except ValueError as error:
            raise InputError(f"{split.path}: {error}") from None
    for warning in caught or ():
        tqdm.write(f"warning: {training.path.stem}: {warning.message}", sys.stderr)
    return accuracy


def _note_unequal_lengths(name: str, splits: list[Split]) -> None:
    """A line that was cut off by accident looks like a short series, so tell the user of those."""
    known = [~np.isnan(split.series).all(1) for split in splits]
    lengths = np.concatenate([k.shape[1] - k[:, ::-1].argmax(1) for k in known])
    if np.ptp(lengths):
        tqdm.write(f"note: {name} has {lengths.min()} to {lengths.max()} samples", sys.stderr)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.classify", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all in the folder")
    parser.add_argument("--stft", action="store_true", help="add the accuracy with an STFT")
    parser.add_argument("--picture", type=Path, help="draw what one data set's classifier uses")
    args = parser.parse_intermixed_args(argv)
    paths = {name: find_files(args.folder, name) for name in args.names or find_names(args.folder)}
    if args.picture and (len(paths) > 1 or args.picture.suffix not in (".png", ".svg", ".pdf")):
        raise InputError(f"--picture {args.picture} needs one NAME, and a .png, .svg or .pdf file")

    def line(name: str, accuracies: np.ndarray) -> str:
        return f"{name} " + "  STFT ".join(f"{accuracy:.4f}" for accuracy in accuracies)

    results = []
    for name in (progress := tqdm(paths, unit=" data sets")):
        progress.set_description(name)
        training, test = splits = read_splits(paths[name])
        _note_unequal_lengths(name, splits)
        methods = (wavelet_banks, stft_banks)[: 1 + args.stft]
        accuracies = [_accuracy(banks, training, test) for banks in methods]
        if args.picture:
            # The warnings about these series have been shown already.
            with files.replacing(args.picture) as partial, warnings.catch_warnings(action="ignore"):
                pipeline = train(training.series, training.labels)
                draw(name, pipeline, training.series, training.labels).savefig(partial, dpi=110)
        results.append(np.array(accuracies))
        tqdm.write(line(name, results[-1]))
    summary = line("mean", np.mean(results, 0))
    held_out = [r for name, r in zip(paths, results, strict=True) if name in _HELD_OUT.split()]
    if 1 < len(held_out) < len(results):
        summary += line(f"  (the {len(held_out)} held out:", np.mean(held_out, 0)) + ")"
    print(summary)


if __name__ == "__main__":
    files.run(main)
