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

    def cut_off(self, behind: int, ahead: int) -> "Extents":
        """With the rows that never die out taken to end at these lags."""
        sides = np.where(self.compact, [self.behind, self.ahead], [[behind], [ahead]])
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

    def measure(profile: Profile, kind: Kind, slow: np.ndarray, fast: np.ndarray) -> np.ndarray:
        low, high = profile.band(kind, tolerance)
        behind, ahead, compact = math.inf, math.inf, False
        if timed and design.minimum_phase and kind != "wavelet":
            behind, ahead, compact = profile.reach("wavelet", tolerance)._replace(ahead=0)
        elif timed:
            behind, ahead, compact = profile.reach(kind, tolerance)
        turn = 2 * math.pi
        bounds = low * slow / turn, high * fast / turn, behind / slow, ahead / slow
        return np.stack([*bounds, np.full(len(slow), compact)])

    steps = {name: np.array(values) for name, values in cell or ()}
    centres = design.centres * np.exp(steps.get("scales", 0) * STEP["scales"])
    margin = math.exp(STEP["scales"] / 2) if "scales" in steps else 1
    slow, fast = centres / margin, centres * margin
    if "shape" in steps or design.shapes is not None:
        # Each row lies between two shapes on a ladder, which many rows and banks share.
        levels = np.round(design.shape_offsets / STEP["shape"]) + steps.get("shape", 0)
        half = 0.5 * (("shape" in steps) + (design.shapes is not None))
        wavelets = np.empty((5, design.count))
        for level in np.unique(levels):
            rows = levels == level
            ends = [reshaped(design, (level + side) * STEP["shape"]) for side in (-half, half)]
            both = np.stack([measure(end, "wavelet", slow[rows], fast[rows]) for end in ends])
            wavelets[:, rows] = both.max(0)
            wavelets[::4, rows] = both[:, ::4].min(0)
    else:
        wavelets = measure(design.profile, "wavelet", slow, fast)
    if cell is None:
        wavelets[0], wavelets[1], wavelets[4] = 0, math.inf, False
    top, bottom = np.array([design.edge["residual"]]), np.array([design.edge["scaling"]])
    residual = measure(design.edge_profile["residual"], "residual", top, top)
    scaling = measure(design.edge_profile["scaling"], "scaling", bottom, bottom)
    low, high, behind, ahead, compact = np.hstack([residual, wavelets, scaling])
    compact = compact.astype(bool)
    compact[0] &= cell == ()  # The filling of holes has no known length.
    return Extents(low, high, behind, ahead, compact)
