"""Fitting the views to a training set, and choosing among them by the leave-one-out error."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._progress import Progress
from . import ridge
from .pooled_features import ALL_STATISTICS, WHOLE_SERIES_STATISTICS
from .views import View

_MAX_CHOICE_SERIES = 1500  # The time of leave-one-out grows with the cube of this number.
_KEPT_BYTES = 2**31  # Features beyond this are not kept, but computed again when they are needed.


class Training:
    """Fits `views` to the `cases` (channels, T), and keeps what the estimators need afterwards.

    Args:
        targets: Encodings (n, targets) of the labels, of which the most predictable one decides.
            Without any, all views and statistics are kept.
        weights: How much each case counts (n,). All are above 0.

    Attributes:
        views: The chosen views.
        n_statistics: How many of each filter's statistics are chosen.
        subset: The indices of the series that the choice is made on.
        best: The leave-one-out result of the choice on those series, or None without targets.
    """

    def __init__(
        self,
        views: list[View],
        cases: list[Tensor],
        targets: list[np.ndarray],
        weights: np.ndarray,
        verbose: bool,
    ) -> None:
        self.views, self.n_statistics = views, ALL_STATISTICS
        shuffled = np.random.default_rng(0).permutation(len(cases))
        self.subset = np.sort(shuffled[:_MAX_CHOICE_SERIES])
        self.best: ridge.LeaveOneOut | None = None
        self._cases, self._weights, self._verbose = cases, weights / weights.mean(), verbose
        self._kept: dict[View, Tensor] = {}
        # There is one sum for each kind of view and each number of statistics.
        self._grams: dict[tuple[int | None, bool, int], np.ndarray] = defaultdict(
            lambda: np.zeros((len(self.subset), len(self.subset)))
        )
        progress = Progress("features", len(views) * len(cases), verbose)
        for view in views:
            features = view.fit(cases, progress)
            if not self._kept or sum(f.nbytes for f in self._kept.values()) < _KEPT_BYTES:
                self._kept[view] = features
            if targets:
                sample = features if len(self.subset) == len(cases) else features[self.subset]
                for n in WHOLE_SERIES_STATISTICS, ALL_STATISTICS:
                    gram = self._grams[view.stretch_to, view.mixes_channels, n]
                    ridge.add_products(gram, sample[..., :n].flatten(1))
        if targets:
            self._choose([t[self.subset] for t in targets])

    def features(self) -> Iterator[Tensor]:
        """Yield each chosen view's features (n, filters, statistics)."""
        again = sum(view not in self._kept for view in self.views)
        progress = Progress("features again", again * len(self._cases), self._verbose)
        for view in self.views:
            kept = self._kept.get(view)
            features = view.features(self._cases, progress) if kept is None else kept
            yield features[..., : self.n_statistics]

    def fit_ridge(self, targets: np.ndarray, penalty: float) -> tuple[list[Tensor], np.ndarray]:
        """Return each chosen view's coefficients (features, targets), and the intercepts."""
        if len(self.subset) == len(self._cases):
            gram = self._mean_gram(self.views, self.n_statistics)
        else:
            gram = np.zeros((len(self._cases), len(self._cases)))
            for features in self.features():
                ridge.add_products(gram, features.flatten(1))
            gram /= len(self.views)
        dual, intercepts = ridge.solve_dual(gram, targets, self._weights, penalty)
        scaled = torch.from_numpy(dual / len(self.views)).float()
        return [features.flatten(1).T @ scaled for features in self.features()], intercepts

    def _choose(self, targets: list[np.ndarray]) -> None:
        candidates, weights = [], self._weights[self.subset]
        for stretch_to, pairs, n in itertools.product(
            dict.fromkeys(view.stretch_to for view in self.views),
            dict.fromkeys(view.mixes_channels for view in self.views),
            (WHOLE_SERIES_STATISTICS, ALL_STATISTICS),
        ):
            views = [
                view
                for view in self.views
                if view.stretch_to == stretch_to and (pairs or not view.mixes_channels)
            ]
            gram = self._mean_gram(views, n)
            candidates += [(ridge.leave_one_out(gram, t, weights), views, n) for t in targets]
        self.best, self.views, self.n_statistics = min(candidates, key=lambda c: c[0].error)
        self._kept = {view: f for view, f in self._kept.items() if view in self.views}

    def _mean_gram(self, views: list[View], n_statistics: int) -> np.ndarray:
        kinds = dict.fromkeys((view.stretch_to, view.mixes_channels) for view in views)
        return np.sum([self._grams[*kind, n_statistics] for kind in kinds], 0) / len(views)
