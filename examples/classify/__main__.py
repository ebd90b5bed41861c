"""Classify the data sets in a folder of the UCR archive's layout, and print their test accuracies.

The data set NAME has the files NAME/NAME_TRAIN.tsv and NAME/NAME_TEST.tsv, which may end in .gz.
Each line holds a class, and then the samples of one series.
"""

import argparse
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..common import files
from ..common.labelled_rows import read_labelled_rows
from ..common.text import InputError
from .estimator import train
from .features import stft_banks, wavelet_banks
from .picture import draw

_PREDICTED_AT_ONCE = 500
# The design of the features never saw these: every third of 70 data sets, in the order of length.
_HELD_OUT = """
    Beef Chinatown Coffee CricketX DiatomSizeReduction DistalPhalanxOutlineCorrect Earthquakes
    FacesUCR FiftyWords GunPoint GunPointOldVersusYoung Ham HouseTwenty InsectEPGRegularTrain
    MiddlePhalanxOutlineCorrect MoteStrain OliveOil PowerCons ProximalPhalanxOutlineAgeGroup
    SonyAIBORobotSurface1 Strawberry SwedishLeaf WormsTwoClass
"""


def _split_file(folder: Path, name: str, split: str) -> Path:
    plain = folder / name / f"{name}_{split}.tsv"
    for path in plain, plain.with_suffix(".tsv.gz"):
        if path.is_file():
            return path
    raise InputError(f"{plain} is missing, also with .gz; give a folder in the archive's layout")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.classify", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all in the folder")
    parser.add_argument("--stft", action="store_true", help="add the accuracy with an STFT")
    parser.add_argument("--picture", type=Path, help="draw what one data set's classifier uses")
    args = parser.parse_intermixed_args(argv)
    names = args.names or sorted({p.parent.name for p in args.folder.glob("*/*_TRAIN.tsv*")})
    if not names:
        raise InputError(f"{args.folder} has no NAME/NAME_TRAIN.tsv; give the archive's folder")
    paths = {name: [_split_file(args.folder, name, s) for s in ("TRAIN", "TEST")] for name in names}
    if args.picture and (len(names) > 1 or args.picture.suffix not in (".png", ".svg", ".pdf")):
        raise InputError(f"--picture {args.picture} needs one NAME, and a .png, .svg or .pdf file")

    def line(name: str, accuracies: np.ndarray) -> str:
        return f"{name} " + "  STFT ".join(f"{accuracy:.4f}" for accuracy in accuracies)

    results = []
    for name, (train_path, test_path) in (progress := tqdm(paths.items(), unit=" data sets")):
        progress.set_description(name)
        labels, series = read_labelled_rows(train_path)
        truth, tests = read_labelled_rows(test_path, series.shape[1])
        if len(set(labels)) < 2 or series.shape[1] < 4:
            raise InputError(
                f"{train_path} is too small; give two classes and four samples or more"
            )
        batches, accuracies = np.array_split(tests, -(-len(tests) // _PREDICTED_AT_ONCE)), []
        for banks in (wavelet_banks, stft_banks)[: 1 + args.stft]:
            classifier = train(series, labels, banks)
            accuracies.append(np.mean(np.concatenate([*map(classifier.predict, batches)]) == truth))
            if args.picture and banks is wavelet_banks:
                with files.replacing(args.picture) as partial:
                    draw(name, classifier, series, labels).savefig(partial, dpi=110)
        results.append(np.array(accuracies))
        tqdm.write(line(name, results[-1]))
    summary = line("mean", np.mean(results, 0))
    held_out = [r for name, r in zip(paths, results, strict=True) if name in _HELD_OUT.split()]
    if 1 < len(held_out) < len(results):
        summary += line(f"  (the {len(held_out)} held out:", np.mean(held_out, 0)) + ")"
    print(summary)


if __name__ == "__main__":
    files.run(main)
