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
from .plan_spec import Band, PlanSpec, TimeGrid
from .sizes import ceil_div, round_up
from .strategies import PlanningContext, candidates

# A greedy search charges new blocks to the first band that wants them, although later bands may
# share them. So it is repeated with this fraction of that charge, and the better result is kept.
_SHARED_SPECTRA_CHARGE = 0.25
_LEARNED_BAND_COST = 100e3  # The nanoseconds that a learned band adds, whatever its size.
# A longer period is cut into blocks wherever that is possible, to bound the memory.
MAX_SINGLE_FFT_LENGTH = 2**19


def plan_bands(spec: PlanSpec, costs: CostModel) -> Sequence[BandPlan]:
    """Return plans that together cover all rows, in the order of the rows.

    Filters that are shorter than the signal need no FFT of its period. If the period is a slow FFT
    size, they are planned for a length that is rounded up, so that similar lengths share plans.
    """
    context = PlanningContext(
        period=spec.period,
        nonzero_length=spec.nonzero_length,
        prefer_blocks=spec.period > MAX_SINGLE_FFT_LENGTH,
        batch_size=spec.target.batch_size,
        pooled=spec.pooled,
        hop=spec.hop,
        learned=spec.learned,
        mirrored=spec.mirrored and costs.supports_mirroring,
        ends_may_wrap=spec.ends_may_wrap,
        costs=costs,
    )
    if costs.is_fast(spec.period) or spec.target.traced:
        return _plan_and_merge(spec.bands, context)
    short = [band for band in spec.bands if band.filter_length < spec.nonzero_length]
    long = tuple(band for band in spec.bands if band.filter_length >= spec.nonzero_length)
    lengthened = tuple(_lengthen(band, context) for band in short)
    true_times = {band.output: band.times for band in short}
    for_any_period = context._replace(period=None, nonzero_length=0)
    plans = [
        _shorten(plan, true_times[plan.band.output], context)
        for plan in _plan_and_merge(lengthened, for_any_period)
    ]
    return sorted([*plans, *_plan_and_merge(long, context)], key=lambda plan: plan.band.start)


def _lengthen(band: Band, context: PlanningContext) -> Band:
    """Round up a band's number of columns, or of hops if it is pooled."""
    per_column = context.points_per_column(band)
    size = round_up(band.times.size // per_column, 8) * per_column
    return band._replace(times=band.times._replace(size=size))


def _shorten(plan: BandPlan, times: TimeGrid, context: PlanningContext) -> BandPlan:
    """Adapt the plan of a lengthened band to its true `times`. The FFT sizes stay the same."""
    per_column = context.points_per_column(plan.band)
    n_columns = times.size // per_column - (1 if context.pooled else 0)
    surplus = max(plan.n_columns - n_columns, 0)
    return plan._replace(
        band=plan.band._replace(times=times),
        blocks=plan.blocks._replace(n_blocks=ceil_div(n_columns, plan.n_columns)),
        n_points=plan.n_points - surplus * per_column // plan.upsampling,
        n_columns=plan.n_columns - surplus,
    )


@lru_cache(maxsize=256)
def _plan_and_merge(bands: tuple[Band, ...], context: PlanningContext) -> tuple[BandPlan, ...]:
    """Return the best plans that the greedy search finds."""
    first = _greedy_search(bands, context, 1)
    if not context.pooled or context.learned:  # There, the second search costs more than it saves.
        return first

    def total_cost(plans: Sequence[BandPlan]) -> float:
        costs, batch_size = context.costs, context.batch_size
        spectra = sum(
            costs.spectra_time(blocks, batch_size) for blocks in {p.blocks for p in plans}
        )
        return spectra + sum(costs.rows_time(plan, batch_size) for plan in plans)

    return min(first, _greedy_search(bands, context, _SHARED_SPECTRA_CHARGE), key=total_cost)


def _greedy_search(
    bands: Sequence[Band], context: PlanningContext, charge: float
) -> tuple[BandPlan, ...]:
    """Plan each band, and merge neighbours wherever one plan is cheaper than two.

    A band that needs new blocks is charged the fraction `charge` of the time of their FFTs.
    """
    # The FFTs of blocks that are transformed anyway cost nothing. A filter that never dies out
    # needs the whole period, and the blocks of the low rows, which come first, suit the higher rows
    # too.
    shared_spectra: frozenset[OverlapSaveBlocks] = frozenset()
    if context.period is not None and any(math.isinf(band.lookback) for band in bands):
        shared_spectra = frozenset([OverlapSaveBlocks.single(0, context.period)])
    plans: list[BandPlan] = []
    last_cost = 0.0
    for band in reversed(bands):
        with_last = shared_spectra | {plans[-1].blocks} if plans else shared_spectra
        cost, plan = _cheapest(band, context, with_last, charge)
        merged = merge_bands(band, plans[-1].band) if plans else None
        if merged is not None:
            merged_cost, merged_plan = _cheapest(merged, context, shared_spectra, charge)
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
    context: PlanningContext,
    shared_spectra: frozenset[OverlapSaveBlocks],
    charge: float,
) -> tuple[float, BandPlan]:
    """Return the cost in nanoseconds of the cheapest plan for a band, and that plan.

    The search is cached without the row indices. They do not affect the cost, and in training they
    are often all that changes between steps.
    """
    anonymous = band._replace(start=0, stop=band.n_rows, output=0)
    cost, plan = _search(anonymous, context, shared_spectra, charge)
    return cost, plan._replace(band=band)


@lru_cache(maxsize=4096)
def _search(
    band: Band,
    context: PlanningContext,
    shared_spectra: frozenset[OverlapSaveBlocks],
    charge: float,
) -> tuple[float, BandPlan]:
    costs = context.costs
    factors = [1] if context.pooled else [1, *costs.upsampling_factors(band)]
    plans = [
        plan for factor in factors for plan in candidates(band, context, factor, shared_spectra)
    ]
    if context.prefer_blocks:
        plans = [plan for plan in plans if plan.blocks.n_blocks > 1] or plans
    if context.learned:  # Cropping the filters at every step would cost more than it saves.
        plans = [plan for plan in plans if not plan.cropped]

    def price(plan: BandPlan) -> float:
        cost = costs.rows_time(plan, context.batch_size)
        if plan.blocks not in shared_spectra:
            cost += charge * costs.spectra_time(plan.blocks, context.batch_size)
        if not context.learned:
            return cost
        return cost + costs.learned_bin_cost * band.n_rows * plan.stored_bins + _LEARNED_BAND_COST

    return min(((price(plan), plan) for plan in plans), key=itemgetter(0))
