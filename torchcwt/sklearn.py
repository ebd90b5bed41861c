"""Classification and regression of whole time series. This needs scikit-learn: the `sklearn` extra.

The estimators take series as an array (n, T) or (n, channels, T), or as a list of n arrays (T,) or
(channels, T). Series of unequal lengths come as such a list, or end in NaN. Any other NaN is a gap,
which is interpolated with a warning. So is a fill value, such as 1e37.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
except ImportError as error:
    message = "torchcwt.sklearn needs scikit-learn; run `pip install scikit-learn`"
    raise ImportError(message) from error

from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _checks
from ._classifying import ridge
from ._classifying.pooled_features import PooledFeatures, wavelet_banks
from ._classifying.series import Scaling, is_list_of_series, read_series, unnested, without_padding
from ._classifying.training import Training
from ._classifying.views import Banks, make_views
from ._modes import on_cpu
from ._progress import Progress

__all__ = ["PooledFeatures", "WaveletClassifier", "WaveletFeatures", "wavelet_banks"]

# Pickles name these by their module, which must not be a private one.
PooledFeatures.__module__ = wavelet_banks.__module__ = __name__

_KIND_NAMES = "envelope", "waveform", "waveform", "coupling"
_PREDICTED_AT_ONCE = 256  # The features of so many series in one view take about 100 MB.

_ClassWeight = Mapping[Any, float] | Literal["balanced"] | None


class _SeriesEstimator(BaseEstimator):
    """What both estimators share: reading the series, and fitting the views of them."""

    banks: Banks
    stretch: bool | None
    verbose: bool
    _fitted_on_list = False  # Pickles of format 4 lack this.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    @contextmanager
    def _unchanged_on_failure(self) -> Iterator[None]:
        """Put the earlier fit back if a new one raises or is interrupted."""
        earlier = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = earlier
            raise

    def _read_training_set(self, X: Any) -> list[np.ndarray]:
        if not callable(self.banks):
            raise TypeError(f"banks={self.banks!r} is not a function; pass one like wavelet_banks")
        series = read_series(X := unnested(X), self)
        self._fitted_on_list = is_list_of_series(X)
        if len(series) < 2:
            raise ValueError("X has 1 sample, which is one series; pass two or more to train on")
        validate_data(self, X, skip_check_array=True)
        self.n_features_in_ = max(x.shape[1] for x in series)
        return without_padding(series)

    def _train(
        self, series: list[np.ndarray], targets: list[np.ndarray], weights: np.ndarray
    ) -> Training:
        lengths = [x.shape[1] for x in series]
        self._equal_lengths = len(set(lengths)) == 1
        if self.stretch is not None:
            stretches = [_checks.flag("stretch", self.stretch)]
        else:
            stretches = [False, True] if targets and not self._equal_lengths else [False]
        shape = len(series[0]), round(np.median(lengths))
        views = [v for s in stretches for v in make_views(self.banks, *shape, s, bool(targets))]
        self._scaling = Scaling.of(series)
        cases = self._scaling.normalise(series)
        training = Training(views, cases, targets, weights, bool(self.verbose))
        self._views, self.n_statistics_ = training.views, training.n_statistics
        self.stretch_ = self._views[0].stretch_to is not None
        return training

    def _cases(self, X: Any) -> list[Tensor]:
        """Return the normalised series (channels, T) of `X`, for a fitted estimator."""
        check_is_fitted(self, "n_statistics_")
        X = unnested(X)
        if hasattr(X, "columns") and (self._equal_lengths or X.shape[1] == self.n_features_in_):
            validate_data(self, X, reset=False, skip_check_array=True)
        padded = read_series(X, self)
        series, width = without_padding(padded), padded[0].shape[1]
        is_plain = not is_list_of_series(X) and all(x.shape[1] == width for x in series)
        if self._equal_lengths and is_plain and width != self.n_features_in_:
            raise ValueError(
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input, which are the samples of a series; if "
                "the other length is meant, pass list(X)"
            )
        return self._scaling.normalise(series)

    def _describe_features(self) -> None:
        modules = [(view.module, view.decimation) for view in self._views]
        frequencies = np.concatenate([m.frequencies.numpy() / step for m, step in modules])
        self.frequencies_ = frequencies.repeat(self.n_statistics_)
        self.kinds_ = np.concatenate([m.kinds.numpy() for m, _ in modules]).astype(np.int8)
        self.kinds_ = self.kinds_.repeat(self.n_statistics_)


class WaveletFeatures(TransformerMixin, _SeriesEstimator):
    """Turns series into standardised features (n, features) for a linear model.

    A channel of 100 samples gives up to 30,000 features, in float32. If `fit` is given targets, it
    makes three choices by the leave-one-out error of a ridge regression:

    - Statistics of halves and quarters help if the series are aligned in time, and otherwise harm.
    - Stretching series of unequal lengths suits gestures, and destroys a recording's frequencies.
    - Sums and differences of channels show how they relate. They are tried for up to 4 channels.

    Without targets, it keeps all statistics and each series' length, and does not mix channels.

    Args:
        banks: Makes the filter banks for `PooledFeatures`, given a length.
        stretch: Whether to resample all series to the median length of the training series. By
            default that is chosen, and is not done if the training series have one length.
        task: Whether the targets are classes or amounts. By default, text is classes and fractions
            are amounts. Whole numbers are read in the way in which they are better predicted.
        verbose: Whether to show the progress on standard error.

    Attributes:
        frequencies_: The frequency (features,) of each feature's filter, in cycles per sample.
        kinds_: Each feature's kind (features,), as in `PooledFeatures`.
        n_statistics_: How many of each filter's statistics are kept.
        penalty_: The best `alpha` for a ridge model of these features, if there were targets.
        stretch_: Whether the series are stretched.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> from sklearn.pipeline import make_pipeline
        >>> rates = np.random.default_rng(0).uniform(0.5, 1, 40)
        >>> X = np.sin(rates[:, None] * np.arange(64))
        >>> model = make_pipeline(WaveletFeatures(), Ridge()).fit(X[:30], rates[:30])
        >>> model.score(X[30:], rates[30:]) > 0.95
        True
    """

    # The norm of a series' features, about. With it scikit-learn's default penalties, C=1 and
    # alpha=1, are near the best ones.
    _NORM = 10.0

    def __init__(
        self,
        banks: Banks = wavelet_banks,
        *,
        stretch: bool | None = None,
        task: Literal["auto", "classification", "regression"] = "auto",
        verbose: bool = False,
    ) -> None:
        self.banks, self.stretch, self.task, self.verbose = banks, stretch, task, verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the series `X`, and to their classes or amounts `y` (n,) or (n, outputs)."""
        self._fit(X, y)
        return self

    @on_cpu
    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return the features of `X`. This takes half as long as the two calls."""
        return self._joined(self._fit(X, y).features())

    @on_cpu
    def transform(self, X: Any) -> np.ndarray:
        """Return the features (n, features) of the series `X`."""
        cases = self._cases(X)
        progress = Progress("features", len(self._views) * len(cases), bool(self.verbose))
        return self._joined(view.features(cases, progress) for view in self._views)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return names such as "x0_envelope_0.05_f12_s3".

        Their parts are the input's channel, the kind of filter, its frequency in cycles per sample,
        its index, and the statistic's index.
        """
        check_is_fitted(self, "n_statistics_")
        expected = getattr(self, "feature_names_in_", input_features)
        if input_features is not None and not np.array_equal(input_features, expected):
            raise ValueError("input_features is not equal to feature_names_in_; leave it out")
        # In a table, whole series fill one column for each channel, and not one for each sample.
        names_samples = input_features is not None and not self._fitted_on_list
        if names_samples and len(input_features) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to number of features "
                f"({self.n_features_in_}), but has {len(input_features)}; leave it out"
            )
        filters = [
            f"{view.name}_{_KIND_NAMES[kind]}_{frequency / view.decimation:.3g}_f{i}"
            for view in self._views
            for i, (kind, frequency) in enumerate(
                zip(view.module.kinds.tolist(), view.module.frequencies.tolist(), strict=True)
            )
        ]
        return np.array([f"{f}_s{i}" for f in filters for i in range(self.n_statistics_)], object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    @on_cpu
    def _fit(self, X: Any, y: Any) -> Training:
        task = _checks.choice("task", self.task, ("auto", "classification", "regression"))
        with self._unchanged_on_failure():
            series = self._read_training_set(X)
            check_consistent_length(series, y)
            targets = [] if y is None else _candidate_encodings(y, task)
            training = self._train(series, targets, np.ones(len(series)))
            self.penalty_ = self._NORM**2 * (training.best.penalty if training.best else 1.0)
            self._describe_features()
        return training

    def _joined(self, blocks: Any) -> np.ndarray:
        """Put the views' features (n, filters, statistics) side by side, one view at a time."""
        result, start = np.empty(0), 0
        for block in blocks:
            if not start:
                result = np.empty((len(block), len(self.kinds_)), np.float32)
            block = block[..., : self.n_statistics_]
            part = torch.from_numpy(result)[:, start : start + block[0].numel()]
            torch.mul(block, self._NORM / math.sqrt(len(self._views)), out=part.view(block.shape))
            start += part.shape[1]
        return result


class WaveletClassifier(ClassifierMixin, _SeriesEstimator):
    """Classifies series by a ridge classifier on `WaveletFeatures`, with nothing to tune.

    The penalty is chosen by the leave-one-out error, and the probabilities are calibrated on the
    same leave-one-out scores. They are too confident if the series overlap, as windows of one
    recording may. It needs less memory than a pipeline, because it never holds all the features of
    a large data set. Training on n series takes 8 n² bytes for their Gram matrix.

    Args:
        banks: As for `WaveletFeatures`.
        stretch: As for `WaveletFeatures`.
        class_weight: A weight for each class, or "balanced" to make all classes count the same,
            however rare some are. The probabilities are then those for the weighted classes.
        verbose: Whether to show the progress on standard error.

    Attributes:
        classes_: The classes, in the order of the columns of `predict_proba`.
        n_statistics_: How many of each filter's statistics are used.
        stretch_: Whether the series are stretched.

    Examples:
        >>> y = np.arange(20) % 2
        >>> X = [np.sin((0.5 + 0.2 * label) * np.arange(50 + i)) for i, label in enumerate(y)]
        >>> WaveletClassifier().fit(X[:16], y[:16]).predict(X[16:])
        array([0, 1, 0, 1])
    """

    class_weight: _ClassWeight = None  # Pickles of format 4 lack this.

    def __init__(
        self,
        banks: Banks = wavelet_banks,
        *,
        stretch: bool | None = None,
        class_weight: _ClassWeight = None,
        verbose: bool = False,
    ) -> None:
        self.banks, self.stretch, self.verbose = banks, stretch, verbose
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the series `X` and their classes `y` (n,).

        `sample_weight` (n,) says how much each series counts, and multiplies `class_weight`. Only
        the ratios of the weights matter, and a series with the weight 0 is left out.
        """
        with self._unchanged_on_failure():
            self._fit(X, y, sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class (n,) of each series."""
        best = self._scores(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (n, classes)."""
        return softmax(self._scores(X) * self._sharpness, axis=1)

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the scores (n, classes), or with two classes those of the second (n,)."""
        scores = self._scores(X)
        return (scores[:, 1] - scores[:, 0]) / 2 if len(self.classes_) == 2 else scores

    @on_cpu
    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        if y is None:
            raise ValueError("WaveletClassifier requires y to be passed, but the target y is None")
        series = self._read_training_set(X)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(series, y)
        check_classification_targets(y)
        weights = _series_weights(self.class_weight, sample_weight, y)
        counted = np.flatnonzero(weights)
        self.classes_, classes = np.unique(y, return_inverse=True)
        classes, weights = classes[counted], weights[counted]
        if np.ptp(classes) == 0:
            raise ValueError(
                f"y has only one class, {y[counted[0]]}; pass series of two classes or more, with "
                "weights above 0"
            )
        targets = ridge.class_targets(classes, len(self.classes_))
        training = self._train([series[i] for i in counted], [targets], weights)
        best, subset = training.best, training.subset
        assert best is not None
        self._coefficients, self._intercepts = training.fit_ridge(targets, best.penalty)
        self._sharpness = ridge.fit_sharpness(best.predictions, classes[subset], weights[subset])

    @on_cpu
    def _scores(self, X: Any) -> np.ndarray:
        cases = self._cases(X)
        scores = np.tile(self._intercepts, (len(cases), 1))
        progress = Progress("predicting", len(self._views) * len(cases), bool(self.verbose))
        for view, coefficients in zip(self._views, self._coefficients, strict=True):
            for start in range(0, len(cases), _PREDICTED_AT_ONCE):
                batch = slice(start, start + _PREDICTED_AT_ONCE)
                features = view.features(cases[batch], progress)[..., : self.n_statistics_]
                scores[batch] += (features.flatten(1).double() @ coefficients.double()).numpy()
        return scores


def _series_weights(class_weight: _ClassWeight, sample_weight: Any, y: np.ndarray) -> np.ndarray:
    """Check both kinds of weights for the classes `y` (n,), and return their product (n,)."""
    if not isinstance(class_weight, Mapping | None):
        _checks.choice("class_weight", class_weight, ["balanced"])
    weights = compute_sample_weight(class_weight, y)
    if sample_weight is not None:
        given = np.asarray(sample_weight, float)
        if given.shape not in ((), y.shape):
            raise ValueError(
                f"sample_weight has shape {given.shape}; pass a weight for each series, {y.shape}"
            )
        weights = weights * given
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"sample_weight and class_weight give weights from {weights.min():g} to "
            f"{weights.max():g}; pass finite weights that are not negative, and not all zero"
        )
    return weights


def _candidate_encodings(y: Any, task: str) -> list[np.ndarray]:
    """Return the targets (n, targets) of a ridge regression, for each way of reading `y`."""
    y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
    y = np.array(y.tolist()).reshape(len(y), -1)  # Objects become numbers or text.
    is_numeric = y.dtype.kind in "biuf"
    if task == "regression" and not is_numeric:
        raise ValueError(f"y holds {y[0, 0]!r}, but task={task!r}; pass numbers, or another task")
    values, classes = np.unique(y, axis=0, return_inverse=True)
    encodings = []
    if is_numeric and task != "classification":
        amounts = y.astype(float)
        encodings.append(amounts / np.where(np.ptp(amounts, axis=0) > 0, amounts.std(0), 1))
    may_be_classes = task == "auto" and (not is_numeric or (y % 1 == 0).all())
    if task == "classification" or may_be_classes:
        encodings.append(ridge.class_targets(classes.ravel(), len(values)))
    return encodings
