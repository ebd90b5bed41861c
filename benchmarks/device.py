"""Count what a GPU would be asked to do, and exit with an error if a count is above its limit.

Eager `meta` tensors take the same code path as a GPU's. The parameters stay on the CPU, where their
values can be read.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcwt import CWT, ICWT, Scalogram

from .workloads import AUDIO

_BOTH: Final = "scales", "shape"


class Counter(TorchDispatchMode):
    """Counts the operations on the device apart from views, its peak bytes, and the waits for it.

    A tensor that is copied from the device to the CPU comes out as zeros.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.waits = self.peak = self._bytes = 0
        self._storages: weakref.WeakSet[Any] = weakref.WeakSet()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor) and t.is_meta]
        to_host = kwargs.get("device") == torch.device("cpu")
        if given and to_host and func is torch.ops.aten._to_copy.default:  # noqa: SLF001
            self.waits += 1
            return torch.zeros(given[0].shape, dtype=kwargs.get("dtype") or given[0].dtype)
        result = func(*args, **kwargs)
        made = [t for t in tree_leaves(result) if isinstance(t, Tensor) and t.is_meta]
        self.operations += bool(made) and not func.is_view
        known = [t.untyped_storage() for t in given]
        for storage in (t.untyped_storage() for t in made):
            if storage not in self._storages and not any(storage is old for old in known):
                self._storages.add(storage)
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._bytes += size
        self.peak = max(self.peak, self._bytes)


class Case(NamedTuple):
    """A model with the audio workload's rows, its input's shape, and the limits on its counts."""

    name: str
    build: Callable[..., nn.Module]
    shape: tuple[int, int]
    megabytes: float | None = None
    operations: int | None = None


class Count(NamedTuple):
    """The counts of one forward and backward pass. The memory is the peak beyond the output."""

    megabytes: float
    operations: int
    waits: int


def _pair(**options: Any) -> nn.Module:
    return nn.Sequential(layer := CWT(**options), ICWT(layer))


CASES = (
    Case("`CWT`", CWT, (8, 160_000), 500),
    Case("`CWT(hop_length=32)`", partial(CWT, hop_length=32), (32, 160_000), 500),
    Case("`Scalogram(hop_length=160)`", partial(Scalogram, hop_length=160), (32, 160_000), 500),
    Case("the same, learned", partial(Scalogram, hop_length=160, learn=_BOTH), (32, 160_000), 800),
    Case("`Scalogram(hop_length=160)`", partial(Scalogram, hop_length=160), (256, 160_000), 500),
    Case("`Scalogram(hop_length=160)`", partial(Scalogram, hop_length=160), (1, 57_600_000), 800),
    Case("round trip", _pair, (8, 16_000)),
    Case("learned round trip", partial(_pair, learn=_BOTH), (8, 16_000), operations=600),
    Case("learned and causal", partial(CWT, learn=_BOTH, causal=True), (8, 16_000), operations=800),
)


def count(model: nn.Module, shape: tuple[int, ...]) -> Count:
    """Count one step on signals of this shape, after an earlier call has built the filters."""
    x = torch.empty(shape, device="meta", requires_grad=True)
    gradient = torch.empty_like(model(x))
    with Counter() as counter:
        model(x).backward(gradient)
    return Count((counter.peak - gradient.nbytes) / 1e6, counter.operations, counter.waits)


def lines() -> Iterator[tuple[str, bool]]:
    """Yield the lines of a table, each with whether its counts are within their limits."""
    yield (
        "| case | batch x samples | memory, MB | operations | waits |\n|---|---|---|---|---|",
        True,
    )
    for case in CASES:
        found = count(case.build(**AUDIO.options), case.shape)
        pairs = (found.megabytes, case.megabytes), (found.operations, case.operations)
        cells = [f"{value:,.0f}" + (f" (limit {limit})" if limit else "") for value, limit in pairs]
        shape = f"{case.shape[0]} x {case.shape[1]:,}"
        line = f"| {' | '.join([case.name, shape, *cells, str(found.waits)])} |"
        yield line, all(limit is None or value <= limit for value, limit in pairs)


if __name__ == "__main__":
    table = list(lines())
    print(*(line for line, _ in table), sep="\n")
    sys.exit(None if all(kept for _, kept in table) else "error: a count is above its limit")
