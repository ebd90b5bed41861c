"""What the planner needs to know about a backend."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from .band_plan import BandPlan, OverlapSaveBlocks
from .plan_spec import Band


class CostModel(ABC):
    """Which strategies a backend has, and how long each takes.

    A model is part of the planner's cache keys, so equal models must compare equal.

    Attributes:
        supports_overlap_save: Whether the backend can cut a signal into several blocks.
        supports_mirroring: Whether it can run a `BandPlan` that is `mirrored`.
        interpolation_taps: The length of the filter that interpolates narrow rows, if it has one.
        learned_bin_cost: The nanoseconds it takes to evaluate and differentiate one filter value.
    """

    supports_overlap_save = True
    supports_mirroring = False
    interpolation_taps = 0
    learned_bin_cost = 60.0

    @abstractmethod
    def fast_multiple(self, minimum: int, samples: int, points: int) -> int:
        """Return the next n from `minimum` on for which n * `samples` and n * `points` are fast.

        Those two products are the sizes of a block's FFT and of its inverse FFT.
        """

    @abstractmethod
    def is_fast(self, size: int) -> bool:
        """Return whether an FFT of this size is fast."""

    @abstractmethod
    def upsampling_factors(self, band: Band) -> Sequence[int]:
        """Return the factors above 1 by which the band may be worth interpolating."""

    @abstractmethod
    def spectra_time(self, blocks: OverlapSaveBlocks, batch_size: int) -> float:
        """Estimate the nanoseconds that the FFTs of these blocks take."""

    @abstractmethod
    def rows_time(self, band_plan: BandPlan, batch_size: int) -> float:
        """Estimate the nanoseconds of a band's forward pass, once its blocks are transformed."""
