"""Choosing the cheapest strategy for each band, by a backend's cost model.

Every choice gives the same numbers to rounding, so the model only has to be roughly right. The
search is greedy: it goes from the lowest band to the highest, and merges a band with the one before
it whenever one plan for both is cheaper than two.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter

from .band_plan import BandPlan, OverlapSaveBlocks
from .cost_model import CostModel
from .plan_spec import Band, PlanSpec
from .strategies import candidates

# A greedy search charges new blocks to the first band that wants them, although later bands may
# share them. So it is repeated with this fraction of that charge, and the better result is kept.
_SHARED_SPECTRA_CHARGE = 0.25
_LEARNED_BAND_COST = 100e3  # The nanoseconds that a learned band adds, whatever its size.
# A longer period is cut into blocks wherever that is possible, to bound the memory.
MAX_SINGLE_FFT_LENGTH = 2**19


@lru_cache(maxsize=256)
def plan_bands(spec: PlanSpec, costs: CostModel) -> Sequence[BandPlan]:
    """Return plans that together cover all rows, in the order of the rows."""
    first = _greedy_search(spec, costs, 1)
    # The second search costs more than it saves where rows move, and where the period is a slow
    # size, as it is for lengths that come only once.
    if not spec.pooled or spec.learned or not costs.is_fast(spec.period):
        return first

    def total_cost(plans: Sequence[BandPlan]) -> float:
        batch_size = spec.target.batch_size
        spectra = sum(
            costs.spectra_time(blocks, batch_size) for blocks in {p.blocks for p in plans}
        )
        return spectra + sum(costs.rows_time(plan, batch_size) for plan in plans)

    return min(first, _greedy_search(spec, costs, _SHARED_SPECTRA_CHARGE), key=total_cost)


def _greedy_search(spec: PlanSpec, costs: CostModel, charge: float) -> tuple[BandPlan, ...]:
    """Plan each band, and merge neighbours wherever one plan is cheaper than two.

    A band that needs new blocks is charged the fraction `charge` of the time of their FFTs.
    """
    # The search for one band is cached, so it must not depend on the others.
    bands, spec = spec.bands, spec._replace(bands=())
    # The FFTs of blocks that are transformed anyway cost nothing. A filter that never dies out
    # needs the whole period, and the blocks of the low rows, which come first, suit the higher rows
    # too.
    shared_spectra: frozenset[OverlapSaveBlocks] = frozenset()
    if any(math.isinf(band.lookback) for band in bands):
        shared_spectra = frozenset([OverlapSaveBlocks.single(0, spec.period)])
    plans: list[BandPlan] = []
    last_cost = 0.0
    for band in reversed(bands):
        with_last = shared_spectra | {plans[-1].blocks} if plans else shared_spectra
        cost, plan = _cheapest(band, spec, costs, with_last, charge)
        merged = merge_bands(band, plans[-1].band) if plans else None
        if merged is not None:
            merged_cost, merged_plan = _cheapest(merged, spec, costs, shared_spectra, charge)
            if merged_cost <= last_cost + cost:
                last_cost, plans[-1] = merged_cost, merged_plan
                continue
        plans.append(plan)
        last_cost, shared_spectra = cost, with_last
    return tuple(reversed(plans))


def merge_bands(first: Band, second: Band) -> Band | None:
    """Return one band for both, or None unless they are adjacent and of one kind and output."""
    if (first.kind, first.output, first.stop) != (second.kind, second.output, second.start):
        return None
    return first._replace(
        stop=second.stop,
        low=min(first.low, second.low),
        high=max(first.high, second.high),
        lookback=max(first.lookback, second.lookback),
        lookahead=max(first.lookahead, second.lookahead),
    )


def _cheapest(
    band: Band,
    spec: PlanSpec,
    costs: CostModel,
    shared_spectra: frozenset[OverlapSaveBlocks],
    charge: float,
) -> tuple[float, BandPlan]:
    """Return the cost in nanoseconds of the cheapest plan for a band, and that plan.

    The search is cached without the row indices. They do not affect the cost, and in training they
    are often all that changes between steps.
    """
    anonymous = band._replace(start=0, stop=band.n_rows, output=0)
    cost, plan = _search(anonymous, spec, costs, shared_spectra, charge)
    return cost, plan._replace(band=band)


@lru_cache(maxsize=4096)
def _search(
    band: Band,
    spec: PlanSpec,
    costs: CostModel,
    shared_spectra: frozenset[OverlapSaveBlocks],
    charge: float,
) -> tuple[float, BandPlan]:
    factors = [1] if spec.pooled else [1, *costs.upsampling_factors(band)]
    plans = [
        plan for factor in factors for plan in candidates(band, spec, costs, factor, shared_spectra)
    ]
    if spec.period > MAX_SINGLE_FFT_LENGTH:
        plans = [plan for plan in plans if plan.blocks.n_blocks > 1] or plans
    if spec.learned:  # Cropping the filters at every step would cost more than it saves.
        plans = [plan for plan in plans if not plan.cropped]

    def price(plan: BandPlan) -> float:
        cost = costs.rows_time(plan, spec.target.batch_size)
        if plan.blocks not in shared_spectra:
            cost += charge * costs.spectra_time(plan.blocks, spec.target.batch_size)
        if not spec.learned:
            return cost
        return cost + costs.learned_bin_cost * band.n_rows * plan.stored_bins + _LEARNED_BAND_COST

    return min(((price(plan), plan) for plan in plans), key=itemgetter(0))
