"""Interleaved timing, so that noise from the machine affects all contestants alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

Run = Callable[[], object]
_WARM_UP = 0.03  # Before each timed call, the same call runs untimed for this many seconds.


@dataclass
class Timer:
    """Times contestants in turns.

    Attributes:
        budget: A slow contestant drops out after this many seconds, once it has had three runs.
    """

    device: torch.device
    rounds: int
    threads: int
    budget: float = 1.5

    def once(self, run: Run) -> float:
        """Return the seconds that one call takes, without the time to free its result."""
        torch.set_num_threads(self.threads)  # A peer may have changed the shared OpenMP setting.
        self._wait()
        start = time.perf_counter()
        result = run()
        self._wait()
        elapsed = time.perf_counter() - start
        del result
        return elapsed

    def medians(self, runs: Mapping[str, Run]) -> dict[str, float]:
        """Return the median seconds of each contestant."""
        times: dict[str, list[float]] = {name: [] for name in runs}
        last = {name: self.once(run) for name, run in runs.items()}
        for _ in range(self.rounds):
            for name, run in runs.items():
                if len(times[name]) < 3 or sum(times[name]) < self.budget:
                    # Each library has its own threads to wake, which a real loop pays for only
                    # once.
                    spent = 0.0
                    while spent < _WARM_UP and last[name] < 10 * _WARM_UP:
                        spent += self.once(run)
                    last[name] = self.once(run)
                    times[name].append(last[name])
        return {name: statistics.median(values) for name, values in times.items()}

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
