"""The features as a scikit-learn transformer, and the training of a ridge classifier on them."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import RidgeClassifier, RidgeClassifierCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from .features import WHOLE_SERIES_STATISTICS, PooledFeatures, wavelet_banks

Banks = Callable[[int], list[nn.Module]]
PENALTIES = np.logspace(-3, 2, 11)
_MAX_CHOICE_SERIES = 1500  # The time of leave-one-out grows with the cube of this number.
_MAX_DEVIATIONS = 3  # Standardised features are clipped here, so that no rare value dominates.
_BATCH_SAMPLES = 2048


class WaveletFeatures(TransformerMixin, BaseEstimator):
    """Turns series (n, T) into standardised features (n, features) for a linear classifier.

    Statistics of a series' halves and quarters help if the series are aligned in time, and do harm
    if they start at a random phase. So `fit`, if it is given labels, keeps them only where they
    lower the leave-one-out error of a ridge classifier.

    Args:
        banks: Makes the filter banks, given the series' length.

    Attributes:
        module_: The `PooledFeatures`.
        n_statistics_: How many of each channel's statistics are kept.
        penalty_: The ridge penalty with the lowest leave-one-out error, or 1 without labels.
    """

    def __init__(self, banks: Banks = wavelet_banks) -> None:
        self.banks = banks

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        series = validate_data(self, X, dtype=float, ensure_min_features=4, ensure_min_samples=2)
        self.offset_, self.unit_ = series.mean(), series.std() or 1.0
        self.module_ = PooledFeatures(self.banks(series.shape[1]))
        self.module_.calibrate(self._normalised(series))
        pooled = self._pooled(series)
        deviation, self.mean_ = torch.std_mean(pooled, 0)
        self.deviation_ = deviation + 1e-4
        features = self._standardised(pooled)
        self.n_statistics_, self.penalty_ = features.shape[-1], 1.0
        if y is not None:
            self._choose(features, np.asarray(y))
        return features[..., : self.n_statistics_].flatten(1).numpy()

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        pooled = self._pooled(validate_data(self, X, dtype=float, reset=False))
        return self._standardised(pooled)[..., : self.n_statistics_].flatten(1).numpy()

    def _choose(self, features: Tensor, labels: np.ndarray) -> None:
        """Set `n_statistics_` and `penalty_`, given `features` (n, channels, statistics)."""
        some = np.random.default_rng(0).permutation(len(labels))[:_MAX_CHOICE_SERIES]
        results = []
        for n in WHOLE_SERIES_STATISTICS, features.shape[-1]:
            candidate = features[some, :, :n].flatten(1).double().numpy()
            ridge = RidgeClassifierCV(PENALTIES).fit(candidate, labels[some])
            results.append((ridge.best_score_, n, float(ridge.alpha_)))
        _, self.n_statistics_, self.penalty_ = max(results)

    def _normalised(self, series: np.ndarray) -> Tensor:
        return torch.from_numpy((series - self.offset_) / self.unit_).float()

    def _pooled(self, series: np.ndarray) -> Tensor:
        """Return the module's output (n, channels, statistics), computed in small batches."""
        result = torch.empty(len(series), *self.module_.weights.shape)
        step = max(_BATCH_SAMPLES // series.shape[1], 1)
        for batch, out in zip(
            self._normalised(series).split(step), result.split(step), strict=True
        ):
            out.copy_(self.module_(batch))
        return result

    def _standardised(self, pooled: Tensor) -> Tensor:
        """Standardise, clip and weight `pooled` (n, channels, statistics) in place."""
        pooled.sub_(self.mean_).div_(self.deviation_).clamp_(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        return pooled.mul_(self.module_.weights)


def train(series: np.ndarray, labels: np.ndarray, banks: Banks = wavelet_banks) -> Pipeline:
    """Return a classifier that is fitted to `series` (n, T) and their `labels` (n,).

    It needs less memory than a pipeline with `RidgeClassifierCV`, which would copy all features.
    """
    transformer = WaveletFeatures(banks)
    features = transformer.fit_transform(series, labels)
    penalty = transformer.penalty_
    if len(series) <= _MAX_CHOICE_SERIES:
        features = features.astype(float)
    else:  # Many series stay in float32, whose rounding needs a penalty that grows with them.
        penalty = max(penalty, 1e-5 * len(series))
    ridge = RidgeClassifier(penalty, copy_X=False).fit(features, labels)
    return make_pipeline(transformer, ridge)
