"""Interleaved timing, so that a slow spell of the machine hits all contestants alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

Run = Callable[[], object]
_WARM_UP = 0.03  # Seconds of calls that are not counted, before each one that is.


@dataclass
class Timer:
    """Times contestants in turns."""

    device: torch.device
    rounds: int
    threads: int
    budget: float = 1.5  # Seconds after which a slow contestant, with three runs in, drops out.

    def once(self, run: Run) -> float:
        torch.set_num_threads(self.threads)  # A peer may have changed the shared OpenMP setting.
        self._wait()
        start = time.perf_counter()
        result = run()
        self._wait()
        elapsed = time.perf_counter() - start
        del result
        return elapsed

    def medians(self, runs: Mapping[str, Run]) -> dict[str, float]:
        """Median seconds of each."""
        times: dict[str, list[float]] = {name: [] for name in runs}
        last = {name: self.once(run) for name, run in runs.items()}
        for _ in range(self.rounds):
            for name, run in runs.items():
                if len(times[name]) < 3 or sum(times[name]) < self.budget:
                    # Each library has threads of its own to wake, which a loop would pay for once.
                    spent = 0.0
                    while spent < _WARM_UP and last[name] < 10 * _WARM_UP:
                        spent += self.once(run)
                    last[name] = self.once(run)
                    times[name].append(last[name])
        return {name: statistics.median(values) for name, values in times.items()}

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
