"""The ways to compute a band of rows by FFTs. They all give the same numbers, to rounding.

Each strategy is a function that yields the `BandPlan`s it can offer, which may be none. The planner
prices them and takes the cheapest. Every strategy works with or without interpolation.
"""

import math
from collections.abc import Iterator

from .band_plan import BandPlan, OverlapSaveBlocks, bins_of
from .cost_model import CostModel
from .plan_spec import Band, PlanSpec
from .sizes import ceil_div

_POINTS_PER_BLOCK = 256, 512, 1024, 2048, 4096  # Overlap-save tries blocks of about these sizes.


class _Points:
    """The points at which a band must be evaluated, and how much of the signal they depend on.

    Without interpolation these are the band's own times. With it they are `upsampling` times as
    far apart, and reach beyond both ends by half the interpolation filter.

    Attributes:
        first: The time of the first point.
        total: The number of points.
        trailing: How many points at the end of a block give no columns of their own, because
            interpolation or pooling reads that far ahead.
        per_column: How many of the band's times go into one column, or into one frame.
        samples: With `points`, their rate: every `samples` samples hold exactly `points` points.
        span: The number of samples from the first point to the last.
    """

    def __init__(self, band: Band, spec: PlanSpec, costs: CostModel, upsampling: int) -> None:
        self.band, self.spec, self.costs, self.upsampling = band, spec, costs, upsampling
        self.first, self.spacing, self.total = band.times
        self.per_column = band.times.points_per_hop(spec.hop) if spec.pooled else 1
        self.trailing, self.n_columns = 0, self.total
        if spec.pooled:  # A frame is two hops long.
            self.trailing, self.n_columns = self.per_column, self.total // self.per_column - 1
        if upsampling > 1:
            taps = costs.interpolation_taps
            self.spacing, self.trailing = self.spacing * upsampling, taps - 1
            self.first -= (taps // 2 - 1) * self.spacing
            self.total = ceil_div(self.total, upsampling) + self.trailing
        self.samples, self.points = self.spacing.as_integer_ratio()
        self.span = ceil_div((self.total - 1) * self.samples, self.points) + 1

    def fast_block_size(self, minimum: int) -> int:
        """Return the next block size for which the FFT and the inverse FFT are both fast."""
        units = ceil_div(minimum, self.samples)
        return self.samples * self.costs.fast_multiple(units, self.samples, self.points)

    def plan(
        self, blocks: OverlapSaveBlocks, *, chirp_z: bool = False, cropped: bool = False
    ) -> BandPlan:
        """Return the plan that computes the points from these blocks."""
        n_points, n_columns = self.total, self.n_columns
        if blocks.n_blocks > 1:
            step = blocks.step // self.samples * self.points
            n_points, n_columns = step + self.trailing, step * self.upsampling // self.per_column
        # Cropping a filter in time spreads it over all frequencies.
        bins = bins_of(self.band._replace(low=0, high=1) if cropped else self.band, blocks.size)
        ifft_size = None if chirp_z else blocks.size // self.samples * self.points
        counts, offset = (n_points, n_columns, self.upsampling), self.first - blocks.start
        return BandPlan(self.band, blocks, *bins, ifft_size, *counts, offset, cropped)


class _Overlap:
    """What blocks must hold beyond their points, for filters of finite length.

    Attributes:
        start: The first sample that any point depends on.
        margins: The samples that are needed before the first point and after the last, together.
        unit_samples: Blocks follow one another by multiples of this. For pooling it is the hop.
        unit_points: The points in that many samples.
        shared_samples: The least number of samples that consecutive blocks have in common.
    """

    def __init__(self, points: _Points) -> None:
        band, spec, self._points = points.band, points.spec, points
        # Dividing the interpolation filter out of a row's filter makes that a little longer.
        slack = 0 if points.upsampling == 1 else math.ceil(points.spacing)
        self.start = math.floor(points.first) - math.ceil(band.lookback) - slack
        self.margins = math.ceil(points.first - self.start) + math.ceil(band.lookahead) + slack
        self.unit_samples = spec.hop if spec.pooled else points.samples
        self.unit_points = points.per_column if spec.pooled else points.points
        trailing_samples = ceil_div(points.trailing * points.samples, points.points)
        self.shared_samples = self.margins + trailing_samples

    def blocks(self, start: int, size: int, step: int) -> OverlapSaveBlocks:
        """Return as many blocks of this size and step as it takes to cover all points."""
        points_per_step = step // self.unit_samples * self.unit_points
        n_blocks = ceil_div(self._points.total - self._points.trailing, points_per_step)
        return OverlapSaveBlocks(start, size, step, n_blocks)


def candidates(
    band: Band,
    spec: PlanSpec,
    costs: CostModel,
    upsampling: int,
    shared_spectra: frozenset[OverlapSaveBlocks],
) -> Iterator[BandPlan]:
    """Yield the plans of every strategy that can compute `band` with this interpolation factor.

    `shared_spectra` holds the blocks whose FFTs other bands already take.
    """
    points = _Points(band, spec, costs, upsampling)
    yield from _circular_convolution(points, spec.period)
    yield from _chirp_z_transform(points, spec.period)
    yield from _cropped_filters(points, spec.period)
    if math.isfinite(band.filter_length):
        overlap = _Overlap(points)
        yield from _linear_convolution(points, overlap)
        yield from _reuse_spectra(points, overlap, shared_spectra)
        yield from _overlap_save(points, overlap)
        if spec.ends_may_wrap:
            yield from _wrapped_block(points, shared_spectra)


def _circular_convolution(points: _Points, period: int) -> Iterator[BandPlan]:
    """Take one FFT of the whole period. This needs a whole number of points in the period.

    If the period is a signal and its mirror image, the rows are symmetric too. Then an inverse FFT
    of half the size gives the even points, and the odd ones are their mirror image.
    """
    if period % points.samples:
        return
    plan = points.plan(OverlapSaveBlocks.single(0, period))
    yield plan
    if points.spec.mirrored and points.costs.supports_mirroring and not plan.is_interpolated:
        symmetric_times = 2 * points.first + 1 == points.spacing
        if symmetric_times and plan.ifft_size == 2 * points.total:
            yield plan._replace(ifft_size=points.total, mirrored=True)


def _chirp_z_transform(points: _Points, period: int) -> Iterator[BandPlan]:
    """Take one FFT of the whole period, and evaluate the points by Bluestein's algorithm.

    This works for any period and any spacing, so every band has at least this plan.
    """
    yield points.plan(OverlapSaveBlocks.single(0, period), chirp_z=True)


def _cropped_filters(points: _Points, period: int) -> Iterator[BandPlan]:
    """Drop the lags that cannot meet a short signal among zeros, so that a shorter FFT will do."""
    if points.upsampling == 1 and points.band.times.on_samples:
        size = points.fast_block_size(points.spec.nonzero_length + points.span)
        if size < period:
            yield points.plan(OverlapSaveBlocks.single(0, size), cropped=True)


def _linear_convolution(points: _Points, overlap: _Overlap) -> Iterator[BandPlan]:
    """Take one FFT of a fast size that holds all the samples which the points depend on."""
    needed = points.span + overlap.margins
    yield points.plan(OverlapSaveBlocks.single(overlap.start, points.fast_block_size(needed)))


def _reuse_spectra(
    points: _Points, overlap: _Overlap, shared_spectra: frozenset[OverlapSaveBlocks]
) -> Iterator[BandPlan]:
    """Use the blocks of another band, if they hold everything that this band depends on."""
    for blocks in sorted(shared_spectra):
        if blocks.start > overlap.start or blocks.size % points.samples:
            continue
        usable = blocks.start + blocks.size - overlap.start
        if blocks.n_blocks == 1:
            fits = points.span + overlap.margins <= usable
        else:
            fits = (
                blocks.step % overlap.unit_samples == 0
                and blocks.step + overlap.shared_samples <= usable
                and blocks == overlap.blocks(blocks.start, blocks.size, blocks.step)
            )
        if fits:
            yield points.plan(blocks)


def _wrapped_block(
    points: _Points, shared_spectra: frozenset[OverlapSaveBlocks]
) -> Iterator[BandPlan]:
    """Convolve circularly on one block that holds just the points' times, or on a shared one."""
    start = math.floor(points.first)
    yield points.plan(OverlapSaveBlocks.single(start, points.fast_block_size(points.span)))
    for blocks in sorted(shared_spectra):
        covers = blocks.start <= start and start + points.span <= blocks.start + blocks.size
        if covers and blocks.n_blocks == 1 and blocks.size % points.samples == 0:
            yield points.plan(blocks)


def _overlap_save(points: _Points, overlap: _Overlap) -> Iterator[BandPlan]:
    """Cut the signal into overlapping blocks, whose FFTs are small enough to stay in the cache."""
    costs = points.costs
    if not costs.supports_overlap_save:
        return
    # Sizes are counted in the overlap's units. At most a quarter of a block may go to the overlap.
    shared = ceil_div(overlap.shared_samples, overlap.unit_samples)
    power_of_two = 1 << (max(4 * shared, 1) - 1).bit_length()
    smallest = costs.fast_multiple(power_of_two, overlap.unit_samples, overlap.unit_points)
    preferred = (max(n // overlap.unit_points, 1) for n in _POINTS_PER_BLOCK)
    powers = {1 << (n.bit_length() - 1) for n in preferred}
    for units in sorted({max(smallest, n) for n in powers}):
        size, step = units * overlap.unit_samples, (units - shared) * overlap.unit_samples
        blocks = overlap.blocks(overlap.start, size, step)
        if blocks.n_blocks > 1:
            yield points.plan(blocks)
