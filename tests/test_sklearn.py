"""The estimators of `torchcwt.sklearn`, on invented data."""

import doctest
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import torchcwt.sklearn
from tests.labelled_series import bursts
from torchcwt import CWTWarning
from torchcwt._classifying import ridge, training
from torchcwt.sklearn import PooledFeatures, WaveletClassifier, WaveletFeatures, wavelet_banks


def tones(n, seed, lengths=(60, 120)):
    """The class is the frequency of a tone, whatever its length."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    phases = [(0.6 + 0.15 * y) * np.arange(rng.integers(*lengths)) for y in labels]
    return [
        np.sin(p + 7 * rng.random()) + 0.3 * rng.standard_normal(len(p)) for p in phases
    ], labels


def gestures(n, seed):
    """The class is the number of cycles, however fast they are."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    phases = [np.linspace(0, (8 + y) * 2 * np.pi, rng.integers(60, 120)) for y in labels]
    return [np.sin(p) + 0.3 * rng.standard_normal(len(p)) for p in phases], labels


@pytest.fixture(scope="module")
def fitted():
    return WaveletClassifier().fit(*bursts(20, 0, 48))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::torchcwt.CWTWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("estimator", [WaveletFeatures(), WaveletClassifier()], ids=str)
def test_scikit_learns_checks(estimator):
    reason = "a repeated series stays in the training set when its copy is left out"
    unlike = {"check_sample_weight_equivalence_on_dense_data": reason}
    results = estimator_checks.check_estimator(
        estimator, on_fail=None, expected_failed_checks=unlike
    )
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("name", torchcwt.sklearn.__all__)
def test_docstring_examples(name):
    item = getattr(torchcwt.sklearn, name)
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, {**vars(torchcwt.sklearn)}, name, "", 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_statistics_follow_their_definitions():
    module, x = PooledFeatures(wavelet_banks(40)), torch.randn(5, 40)
    module.calibrate(x)
    got, values = module(x).numpy(), module.channels(x).numpy()
    above = values[:, :, None] > module.thresholds.permute(1, 0, 2).numpy()
    np.testing.assert_allclose(got[..., :7], above.mean(-1), atol=1e-6)
    np.testing.assert_allclose(got[:, 0, :7].mean(0), np.arange(7, 0, -1) / 8, atol=0.01)
    np.testing.assert_allclose(got[..., 10], values.max(-1))
    np.testing.assert_allclose(got[..., -11:-7], values.reshape(5, -1, 4, 10).max(-1))
    mean_times = above @ np.linspace(-1, 1, 40) / (above.sum(-1) + 1)
    np.testing.assert_allclose(got[..., -7:], mean_times, atol=1e-5)
    assert module.to("meta")(x.to("meta")).shape == got.shape


@pytest.mark.parametrize("length", [4, 37, 500])
def test_a_series_has_the_same_features_in_any_batch(length):
    series = np.random.default_rng(0).standard_normal((9, length))
    features = WaveletFeatures().fit(series)
    alone = np.concatenate([features.transform(x[None]) for x in series])
    assert np.array_equal(features.transform(series), alone)


def test_the_maxima_pass_a_gradient():
    x = torch.randn(2, 20, requires_grad=True)
    PooledFeatures(wavelet_banks(20))(x).sum().backward()
    assert x.grad.abs().min() > 0


def test_leave_one_out_is_scikit_learns():
    rng, classes = np.random.default_rng(0), np.arange(30) % 3
    x = (rng.standard_normal((30, 50)) + classes[:, None] * rng.standard_normal(50)) / 7
    targets = ridge.class_targets(classes, 3)
    got = ridge.leave_one_out(x @ x.T, targets, np.ones(30))
    expected = RidgeClassifierCV(ridge.PENALTIES).fit(x, classes)
    assert got.penalty == expected.alpha_
    assert got.error * targets.var(0).mean() == pytest.approx(-expected.best_score_)
    without_first = Ridge(got.penalty).fit(x[1:], targets[1:])
    np.testing.assert_allclose(got.predictions[0], without_first.predict(x[:1])[0])


@pytest.mark.parametrize("is_large", [False, True])
def test_the_classifier_is_a_ridge_classifier_on_the_features(is_large, monkeypatch):
    if is_large:  # The choices are then made on some series, and the features are computed again.
        monkeypatch.setattr(training, "_MAX_CHOICE_SERIES", 10)
        monkeypatch.setattr(training, "_KEPT_BYTES", 0)
    (x, y), (tests, _) = bursts(16, 0, 64), bursts(6, 1, 64)
    x, tests = x.reshape(-1, 2, 32), tests.reshape(-1, 2, 32)
    features = WaveletFeatures(task="classification").fit(x, y)
    model = RidgeClassifier(features.penalty_).fit(features.transform(x).astype(float), y)
    got = WaveletClassifier().fit(x, y).decision_function(tests)
    np.testing.assert_allclose(got, model.decision_function(features.transform(tests)), atol=1e-3)


def test_the_forms_of_one_channel_agree(fitted):
    x, _ = bursts(4, 1, 48)
    padded = np.pad(x, ((0, 0), (0, 5)), constant_values=np.nan)
    for form in x[:, None], list(x), x.tolist(), torch.tensor(x), pd.DataFrame(x), padded:
        np.testing.assert_allclose(fitted.predict_proba(form), fitted.predict_proba(x), atol=1e-4)
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copy.predict_proba(x), fitted.predict_proba(x))


def test_it_tells_how_two_channels_relate():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    first = rng.standard_normal((40, 32))
    x = np.stack([first, (2 * y[:, None] - 1) * first + 0.3 * rng.standard_normal((40, 32))], 1)
    assert WaveletClassifier().fit(x[:20], y[:20]).score(x[20:], y[20:]) == 1


@pytest.mark.parametrize(("data", "stretch"), [(tones, False), (gestures, True)])
def test_unequal_lengths_are_stretched_only_where_that_helps(data, stretch):
    classifier, (tests, truth) = WaveletClassifier().fit(*data(16, 0)), data(10, 1)
    assert classifier.stretch_ == stretch
    assert classifier.score(tests, truth) == 1
    padded = np.array([np.pad(x, (0, 130 - len(x)), constant_values=np.nan) for x in tests])
    np.testing.assert_array_equal(classifier.predict_proba(padded), classifier.predict_proba(tests))


@pytest.mark.parametrize(("value", "message"), [(np.nan, "gaps"), (1e37, "fill"), (-1e300, "fill")])
def test_a_gap_or_a_fill_value_is_interpolated(fitted, value, message):
    x, y = bursts(20, 0, 48)
    faulty = x.copy()
    x[3, 10], faulty[3, 10] = (x[3, 9] + x[3, 11]) / 2, value
    with pytest.warns(CWTWarning, match=f"series 3.*{message}|{message}.*series 3"):
        trained_on_it = WaveletClassifier().fit(faulty, y)
    with pytest.warns(CWTWarning, match=message):
        got = fitted.decision_function(faulty)
    np.testing.assert_allclose(got, fitted.decision_function(x), atol=1e-3)
    np.testing.assert_allclose(trained_on_it.decision_function(x), got, atol=0.05)


def test_probabilities_are_calibrated():
    rng, y = np.random.default_rng(0), np.arange(700) % 2
    x = rng.standard_normal((700, 16)) + 0.5 * y[:, None] * np.sin(np.arange(16))
    p = WaveletClassifier().fit(x[:200], y[:200]).predict_proba(x[200:])
    accuracy = np.mean(p.argmax(1) == y[200:])
    assert 0.65 < accuracy < 0.85
    assert p.max(1).mean() == pytest.approx(accuracy, abs=0.05)


def test_the_features_suit_the_default_logistic_regression():
    (x, y), (tests, truth) = bursts(20, 0, 48), bursts(20, 1, 48)
    model = make_pipeline(WaveletFeatures(), LogisticRegression()).fit(x, y)
    assert model.predict_proba(tests)[np.arange(20), truth].mean() > 0.9


@pytest.mark.parametrize("whole", [False, True])
def test_regression(whole):
    rng = np.random.default_rng(0)
    y = rng.integers(30, 90, 60) if whole else rng.uniform(30, 90, 60)
    x = np.sin(y[:, None] * np.arange(48) / 100 + rng.uniform(0, 7, (60, 1)))
    model = make_pipeline(WaveletFeatures(), Ridge()).fit(x[:40], y[:40])
    assert model.score(x[40:], y[40:]) > 0.97
    assert model[0].penalty_ == WaveletFeatures(task="regression").fit(x[:40], y[:40]).penalty_


def test_names_and_data_frames():
    x, y = bursts(6, 0, 16)
    frame = pd.DataFrame(x, index=[*"abcdef"]).add_prefix("t")
    transformer = WaveletFeatures().set_output(transform="pandas")
    features = transformer.fit_transform(frame, y)
    assert features.index.equals(frame.index)
    assert features.columns.is_unique
    assert features.columns[1] == "x0_envelope_0.4_f0_s1"
    assert features.shape[1] == len(transformer.frequencies_) == len(transformer.kinds_)
    pd.testing.assert_frame_equal(transformer.transform(frame), features, atol=1e-3)
    with pytest.raises(ValueError, match="same order"):
        transformer.transform(frame.iloc[:, ::-1])
    estimator_checks.check_transformer_get_feature_names_out("features", WaveletFeatures())
    estimator_checks.check_transformer_get_feature_names_out_pandas("features", WaveletFeatures())


def test_a_long_series_has_features_of_all_frequencies():
    rng, y = np.random.default_rng(0), np.arange(12) % 2
    cycles = (4 + 3 * y[:, None]) * np.arange(4000) / 4000 + rng.random((12, 1))
    x = np.sin(2 * np.pi * cycles) + rng.standard_normal(cycles.shape)
    model = make_pipeline(WaveletFeatures(), RidgeClassifier()).fit(x[:6], y[:6])
    assert model.score(x[6:], y[6:]) == 1
    octaves = np.log2(np.unique(model[0].frequencies_))
    assert octaves[0] < np.log2(1.6 / 4000)
    assert np.diff(octaves).max() < 0.3


def test_torchs_defaults_change_nothing(fitted):
    x, y = bursts(20, 0, 48)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            got = WaveletClassifier().fit(x, y).decision_function(x)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(got, fitted.decision_function(x), atol=1e-2)


def test_progress_is_shown_if_asked(capsys):
    WaveletClassifier().fit(*bursts(4, 0, 16))
    assert not capsys.readouterr().err
    WaveletClassifier(verbose=True).fit(*bursts(4, 0, 16))
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((2, 50)), "expecting 48 features.*list"),
        (np.zeros((2, 48, 20)), "X has 20 features"),
        (np.zeros((2, 3, 48)), "3 channels, but the training series had 1"),
        ([np.zeros((1, 9)), np.zeros((2, 9))], "series 1 of X has 2 channels"),
        ([np.zeros(9), np.full(9, np.nan)], "series 1 of X holds only NaN"),
        (np.full((2, 48), np.inf), "infinity"),
        (np.full((2, 48), 1e9), "convert it to their unit"),
    ],
)
def test_bad_input(fitted, x, message):
    with pytest.raises(ValueError, match=message):
        fitted.predict(x)
