"""How far each row extends in frequency and in time."""

import math
from typing import NamedTuple

import numpy as np

from .design import BLEND, BLEND_EDGE, Design
from .learning import STEP, reshaped
from .profile import Kind, Profile

Cell = tuple[tuple[str, tuple[int, ...]], ...]
"""Each learned parameter of each row, rounded to its `STEP`. Empty for a fixed bank."""


class Extents(NamedTuple):
    """One entry per row, the compensation rows included."""

    low: np.ndarray  # In cycles per sample.
    high: np.ndarray
    behind: np.ndarray  # In samples: how far a column looks into the past and the future.
    ahead: np.ndarray
    compact: np.ndarray  # False where more than the tolerance lies beyond those.

    @property
    def lags(self) -> tuple[np.ndarray, np.ndarray]:
        return self.behind, self.ahead

    def cut_off(self, behind: int, ahead: int) -> "Extents":
        """With the rows that never die out taken to end at these lags."""
        sides = np.where(self.compact, self.lags, [[behind], [ahead]])
        return Extents(self.low, self.high, sides[0], sides[1], np.ones_like(self.compact))


def extents(design: Design, cell: Cell | None, tolerance: float, *, timed: bool = True) -> Extents:
    """The `unbounded` extents, once the filters are cut at Nyquist."""
    low, high, behind, ahead, compact = unbounded(design, cell, tolerance, timed=timed)
    if not design.padded:
        uncut = high < 0.5
        # The residual filter is even, so all that Nyquist leaves in it is a kink, as small as what
        # the top rows still take there. The tails of that are 50 times smaller again.
        if timed and not design.minimum_phase:
            top = design.edge_profile["residual"].band("scaling", math.sqrt(40 * tolerance))[1]
            uncut[0] = top * design.edge["residual"] < math.pi
        return Extents(low.clip(max=0.5), high.clip(max=0.5), behind, ahead, compact & uncut)
    blended = high > 1 - BLEND_EDGE
    ringing = blended * BLEND * math.sqrt(-2 * math.log(tolerance))
    low = np.where(blended, low.clip(max=0.999 - BLEND_EDGE), low)
    return Extents(low, high.clip(max=BLEND_EDGE), behind + ringing, ahead + ringing, compact)


def unbounded(
    design: Design, cell: Cell | None, tolerance: float, *, timed: bool = True
) -> Extents:
    """Bounds outside which a row is below `tolerance`, for all parameters in `cell`.

    With `cell` None the parameters are unknown. Without `timed` only the bands are worked out.
    """

    def measure(profile: Profile, kind: Kind) -> list[float]:
        """The five extents of a row whose centre is 1."""
        behind, ahead, compact = math.inf, math.inf, False
        if timed and design.minimum_phase and kind != "wavelet":
            behind, ahead, compact = profile.reach("wavelet", tolerance)._replace(ahead=0)
        elif timed:
            behind, ahead, compact = profile.reach(kind, tolerance)
        return [*profile.band(kind, tolerance), behind, ahead, compact]

    def between(level: float, half: float) -> list[float]:
        ends = (reshaped(design, (level + side) * STEP["shape"]) for side in (-half, half))
        pairs = zip(*(measure(end, "wavelet") for end in ends), strict=True)
        return [outer(pair) for outer, pair in zip((min, max, max, max, min), pairs, strict=True)]

    steps = {name: np.array(values) for name, values in cell or ()}
    table = np.empty((design.count + 2, 5))
    table[0] = measure(design.edge_profile["residual"], "residual")
    table[-1] = measure(design.edge_profile["scaling"], "scaling")
    if "shape" in steps or design.shapes is not None:
        # Each row lies between two shapes on a ladder, which many rows and banks share.
        own = np.round(design.shape_offsets / STEP["shape"]) + steps.get("shape", 0)
        levels, index = np.unique(own, return_inverse=True)
        half = 0.5 * (("shape" in steps) + (design.shapes is not None))
        table[1:-1] = np.array([between(level, half) for level in levels.tolist()])[index]
    else:
        table[1:-1] = measure(design.profile, "wavelet")
    if cell is None:
        table[1:-1, [0, 1, 4]] = 0, math.inf, False
    centres = design.centres * np.exp(steps.get("scales", 0) * STEP["scales"])
    margin = math.exp(STEP["scales"] / 2) if "scales" in steps else 1
    slow, fast = (
        np.concatenate([[design.edge["residual"]], middle, [design.edge["scaling"]]])
        for middle in (centres / margin, centres * margin)
    )
    (low, high, behind, ahead, compact), turn = table.T, 2 * math.pi
    compact = compact.astype(bool)
    compact[0] &= cell == ()  # The filling of holes has no known length.
    return Extents(low * slow / turn, high * fast / turn, behind / slow, ahead / slow, compact)
