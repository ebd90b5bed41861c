"""Count what a GPU would be asked to do, and exit with an error if a count is above its limit.

Eager `meta` tensors take the same code path as a GPU's. The parameters stay on the CPU, where their
values can be read.
"""

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcwt import CWT, ICWT, Scalogram

from .comparing import table
from .steps import COUNTED_STEPS, STEPS, STFT_PAIR, Step
from .workloads import AUDIO

_BOTH: Final = "scales", "shape"


class Counter(TorchDispatchMode):
    """Counts the launches on the device, the bytes they move, its peak bytes, and the waits for it.

    Every operation but a view or an allocation counts as a launch, which reads its inputs and
    writes its outputs once. A tensor that is copied from the device to the CPU comes out as zeros.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.traffic = self.waits = self.peak = self._bytes = 0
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
        name = func.overloadpacket.__name__
        if made and not func.is_view and "empty" not in name and name != "_unsafe_view":
            first_is_unread = name.startswith("new_") or name.endswith("_like") or name == "copy_"
            read = [
                t
                for t in tree_leaves(args[first_is_unread:])
                if isinstance(t, Tensor) and t.is_meta
            ]
            self.launches += 1
            self.traffic += sum(t.numel() * t.element_size() for t in read + made)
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
    launches: int | None = None


class Count(NamedTuple):
    """The counts of one forward and backward pass. The memory is the peak beyond the output."""

    megabytes: float
    launches: int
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
    Case("learned round trip", partial(_pair, learn=_BOTH), (8, 16_000), launches=600),
    Case("learned and causal", partial(CWT, learn=_BOTH, causal=True), (8, 16_000), launches=800),
)


def count(model: nn.Module, shape: tuple[int, ...]) -> Count:
    """Count one step on signals of this shape, after an earlier call has built the filters."""
    x = torch.empty(shape, device="meta", requires_grad=True)
    gradient = torch.empty_like(model(x))
    with Counter() as counter:
        model(x).backward(gradient)
    return Count((counter.peak - gradient.nbytes) / 1e6, counter.launches, counter.waits)


def traffic(step: Step) -> tuple[int, float]:
    """Return the launches and the megabytes that they move, forward and backward together."""
    model = step.build(torch.device("meta"))
    inputs = [torch.empty(shape, device="meta", requires_grad=True) for shape in step.shapes]
    gradient = torch.empty_like(model(*inputs))
    torch.autograd.grad(model(*inputs), inputs, gradient)
    with Counter() as counter:
        torch.autograd.grad(model(*inputs), inputs, gradient)
    return counter.launches, counter.traffic / 1e6


def lines() -> Iterator[tuple[str, bool]]:
    """Yield the lines of two tables, each with whether its counts are within their limits."""
    yield table(["step", "batch x samples", "launches", "read and written, MB"], []), True
    for name, step in (STEPS | COUNTED_STEPS).items():
        if name != STFT_PAIR:  # `torch.istft` reads a value, which `meta` does not have.
            targets = step.launches, step.megabytes
            yield _row(name, step.shapes[0], zip(traffic(step), targets, strict=True))
    yield "\n" + table(["case", "batch x samples", "memory, MB", "launches", "waits"], []), True
    for case in CASES:
        found, limits = (
            count(case.build(**AUDIO.options), case.shape),
            (case.megabytes, case.launches, None),
        )
        yield _row(case.name, case.shape, zip(found, limits, strict=True))


def _row(
    name: str, shape: Sequence[int], counts: Iterable[tuple[float, float | None]]
) -> tuple[str, bool]:
    """Return a line of a table for pairs of a count and its limit, and whether all are kept."""
    pairs = list(counts)
    cells = [f"{value:,.0f}" for value, _ in pairs]
    line = f"| {' | '.join([name, f'{shape[0]} x {shape[1]:,}', *cells])} |"
    return line, all(limit is None or value <= limit for value, limit in pairs)


if __name__ == "__main__":
    results = list(lines())
    print(*(line for line, _ in results), sep="\n")
    if above := [line for line, kept in results if not kept]:
        sys.exit("\n".join(["error: these lines have a count above its limit:", *above]))
