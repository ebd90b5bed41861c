"""Weights, misread series and failed fits in `torchcwt.sklearn`."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GroupKFold

from tests.labelled_series import bursts
from torchcwt import CWTWarning
from torchcwt._classifying import ridge
from torchcwt.sklearn import PooledFeatures, WaveletClassifier, WaveletFeatures, wavelet_banks


def test_weighted_ridge_against_scikit_learn():
    rng = np.random.default_rng(0)
    features, y, weights = rng.normal(size=(12, 30)), rng.normal(size=(12, 2)), rng.random(12)
    found = ridge.leave_one_out(features @ features.T, y, weights)
    for i in range(12):
        rest = np.arange(12) != i
        model = Ridge(found.penalty).fit(features[rest], y[rest], weights[rest])
        np.testing.assert_allclose(found.predictions[i], model.predict(features[[i]])[0])
    dual, intercepts = ridge.solve_dual(features @ features.T, y, weights, 3.0)
    model = Ridge(3.0).fit(features, y, weights)
    np.testing.assert_allclose(features.T @ dual, model.coef_.T)
    np.testing.assert_allclose(intercepts, model.intercept_)


def test_a_rare_class_is_found_with_balanced_weights():
    rng, y = np.random.default_rng(0), np.arange(1000) % 20 == 0
    x = rng.standard_normal((1000, 32)) + 0.9 * y[:, None] * np.sin(np.arange(32))
    scores = [
        balanced_accuracy_score(y[400:], model.fit(x[:400], y[:400]).predict(x[400:]))
        for model in (WaveletClassifier(), WaveletClassifier(class_weight="balanced"))
    ]
    assert scores[1] > max(scores[0] + 0.1, 0.85)


def test_both_kinds_of_weights_agree_and_zero_leaves_out():
    x, y = bursts(14, 0, 24)
    expected = WaveletClassifier(class_weight={0: 1, 1: 5}).fit(x[2:], y[2:]).predict_proba(x)
    weights = np.where(y, 50, 10) * (np.arange(14) > 1)
    found = WaveletClassifier().fit(x, y, sample_weight=weights).predict_proba(x)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("class_weight", "sample_weight", "message"),
    [
        ("even", None, "class_weight='even' is unknown"),
        (None, [1, 2], r"sample_weight has shape \(2,\)"),
        (None, [1, 1, 1, -1], "weights from -1 to 1"),
        (None, [1, 0, 1, 0], "only one class"),
    ],
)
def test_bad_weights(class_weight, sample_weight, message):
    with pytest.raises(ValueError, match=message):
        WaveletClassifier(class_weight=class_weight).fit(*bursts(4, 0, 16), sample_weight)


@pytest.mark.parametrize("form", ["array", "one channel", "tables"])
def test_channels_last_get_a_warning_whose_remedy_works(form):
    x, y = bursts(6, 0, 20)
    given = x[..., None] if form == "one channel" else np.stack([x, -x], -1)
    given = [*map(pd.DataFrame, given)] if form == "tables" else given
    with pytest.warns(CWTWarning, match="if time runs down the rows") as caught:
        WaveletFeatures().fit(given)
    corrected = eval(re.search("pass (.*)", str(caught[0].message))[1], {"X": given})
    assert WaveletClassifier().fit(corrected, y).n_features_in_ == 20


def test_events_on_a_faint_jitter_are_no_fill_values():
    rng, y = np.random.default_rng(0), np.arange(20) % 2
    x = 1e-4 * rng.standard_normal((20, 32))
    x[y == 1, 10] = 1
    assert WaveletClassifier().fit(x[:10], y[:10]).score(x[10:], y[10:]) == 1


@pytest.mark.parametrize("kind", [WaveletClassifier, WaveletFeatures])
def test_a_failed_fit_keeps_the_earlier_one(kind):
    x, y = bursts(6, 0, 16)
    model = kind().fit(x, y)
    apply = getattr(model, "transform", None) or model.predict
    expected = apply(x)
    with pytest.raises(TypeError, match="stretch"):
        model.set_params(stretch="yes").fit(x[:, :9], y + 5)
    np.testing.assert_array_equal(apply(x), expected)


@pytest.mark.parametrize("column", ["series", ["series"]])
def test_a_column_of_series_in_a_column_transformer(column):
    x, y = bursts(6, 0, 16)
    table = pd.DataFrame({"series": list(x), "age": range(6)})
    model = ColumnTransformer([("w", WaveletFeatures(), column)], remainder="passthrough")
    features = model.fit(table, y).transform(table)
    np.testing.assert_array_equal(features[:, :-1], WaveletFeatures().fit(x, y).transform(x))
    assert len(model.get_feature_names_out()) == features.shape[1]


@pytest.mark.parametrize("length", [4, 7, 30])
def test_the_maxima_are_those_of_adaptive_pooling(length):
    module, x = PooledFeatures(wavelet_banks(length)), torch.randn(2, length)
    expected = torch.nn.functional.adaptive_max_pool1d(module.channels(x), 4)
    assert torch.equal(module(x)[..., -11:-7], expected)


def test_the_manuals_calibration_by_groups():
    rng, y = np.random.default_rng(0), np.arange(330) % 2
    x = rng.standard_normal((330, 80)) + 0.45 * y[:, None] * np.sin(np.arange(80))
    windows = np.lib.stride_tricks.sliding_window_view(x, 32, 1)[:, ::8]
    groups = np.arange(30).repeat(windows.shape[1])
    train, tests = windows[:30].reshape(-1, 32), windows[30:, 3]
    folds = list(GroupKFold(5).split(train, y[groups], groups))

    def overconfidence(model):
        p = model.fit(train, y[groups]).predict_proba(tests)
        return p.max(1).mean() - np.mean(p.argmax(1) == y[30:])

    assert overconfidence(WaveletClassifier()) > 0.15
    calibrated = CalibratedClassifierCV(WaveletClassifier(), cv=folds, ensemble=False)
    assert abs(overconfidence(calibrated)) < 0.07
