"""A line on standard error that shows how far long work has got."""

import sys
import time


class Progress:
    """Counts up to `total` units of work, and prints nothing unless it is `shown`."""

    def __init__(self, label: str, total: int, shown: bool) -> None:
        self._label, self._total, self._shown = label, max(total, 1), shown
        self._done, self._percent, self._start = 0, -1, time.monotonic()

    def add(self, units: int) -> None:
        self._done += units
        percent = min(100 * self._done // self._total, 100)
        if self._shown and percent > self._percent:
            self._percent, seconds = percent, time.monotonic() - self._start
            line = f"\r{self._label}: {percent}% after {seconds:.0f} s"
            print(line, end="\n" if percent == 100 else "", file=sys.stderr, flush=True)
