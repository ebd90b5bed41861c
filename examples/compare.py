"""Train and test each variant of an example with three seeds, and print its table of results."""

import argparse
import importlib
import statistics
import time
from collections import defaultdict

import lightning

from .common import files, training

# For each example, this gives its model, its data module, the option to vary, and its values.
_EXAMPLES = {
    "digits": ("DigitClassifier", "SpokenDigits", "front_end", ["fixed", "learned", "mel"]),
    "denoise": ("Denoiser", "NoisyECG", "method", ["mask", "shrinkage", "stft"]),
}


class StepTimer(lightning.Callback):
    """Records the time of each training step."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *args: object, **kwargs: object) -> None:
        self.start = time.perf_counter()

    def on_train_batch_end(self, *args: object, **kwargs: object) -> None:
        self.seconds.append(time.perf_counter() - self.start)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m examples.compare",
        description=__doc__,
        epilog="Other options, such as --data.root, go to the example.",
    )
    parser.add_argument("example", choices=_EXAMPLES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--variants", nargs="+", help="by default all")
    args, rest = parser.parse_known_args(argv)
    model_name, data_name, option, variants = _EXAMPLES[args.example]
    model = getattr(importlib.import_module(f"examples.{args.example}.model"), model_name)
    data = getattr(importlib.import_module(f"examples.{args.example}.data"), data_name)

    lines = []
    for variant in args.variants or variants:
        results = defaultdict(list)
        for seed in args.seeds:
            chosen = [f"--model.{option}={variant}", f"--seed_everything={seed}", *rest]
            timer, start = StepTimer(), time.perf_counter()
            cli = training.configured(model, data, args.example, chosen, callbacks=[timer])
            cli.trainer.fit(cli.model, cli.datamodule)
            results["ms per step"].append(1e3 * statistics.median(timer.seconds))
            results["seconds to train"].append(time.perf_counter() - start)
            for name, value in cli.trainer.test(cli.model, cli.datamodule)[0].items():
                results[name].append(value)
        for name, values in results.items():
            spread = f" +- {statistics.stdev(values):.2f}" if len(values) > 1 else ""
            lines.append(f"{variant:10} {name:18} {statistics.mean(values):.2f}{spread}")
    print(f"mean and standard deviation over seeds {args.seeds}", *lines, sep="\n")


if __name__ == "__main__":
    files.run(main)
