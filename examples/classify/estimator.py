"""A pipeline of `torchcwt.sklearn`'s features and a ridge classifier, with readable weights."""

from typing import Any

import numpy as np
import torch
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import Pipeline, make_pipeline

import torchcwt.sklearn
from torchcwt._classifying.ridge import PENALTIES
from torchcwt._classifying.series import Scaling
from torchcwt._classifying.views import Banks, View
from torchcwt.sklearn import PooledFeatures, wavelet_banks

__all__ = ["PENALTIES", "Banks", "WaveletFeatures", "train"]

_MAX_FLOAT64_SERIES = 1500  # The features of more series stay in float32, to save memory.
_FLOAT32_PENALTY = 1e-5  # For each series, this much penalty outweighs float32's rounding errors.


class WaveletFeatures(torchcwt.sklearn.WaveletFeatures):
    """The package's features with a norm of about 1, for which `PENALTIES` are meant."""

    _NORM = 1.0

    @property
    def module_(self) -> PooledFeatures:
        """The module that pools the first channel."""
        return self._views[0].module

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also load the pipelines of format 3, which held one module for one channel."""
        super().__setstate__({"stretch": None, "task": "auto", "verbose": False, **state})
        if module := self.__dict__.pop("module_", None):
            offset, unit, mean, deviation = (
                state[name] for name in ("offset_", "unit_", "mean_", "deviation_")
            )
            mixture = torch.ones(1, dtype=torch.float32, device="cpu")
            self._views = [View("x0", mixture, None, 1, module, mean, deviation)]
            self._scaling = Scaling(*(np.full((1, 1), value) for value in (offset, unit, np.inf)))
            self._equal_lengths, self.stretch_ = True, False
            self._describe_features()


def train(series: Any, labels: np.ndarray, banks: Banks = wavelet_banks) -> Pipeline:
    """Return a classifier that is fitted to n `series`, such as (n, T), and their `labels` (n,)."""
    transformer = WaveletFeatures(banks, task="classification")
    features = transformer.fit_transform(series, labels)
    penalty = transformer.penalty_
    if len(features) <= _MAX_FLOAT64_SERIES:
        features = features.astype(float)
    else:
        penalty = max(penalty, _FLOAT32_PENALTY * len(features))
    ridge = RidgeClassifier(penalty, copy_X=False).fit(features, labels)
    return make_pipeline(transformer, ridge)
