"""The estimators, `denoise` and the command, as commit 94cacf5 had them."""

import pickle
import re

import numpy as np
import pytest
from sklearn.base import clone

from ...helpers import error
from . import cases

STORED, DENOISED = cases.load("estimators.pt.xz"), cases.load("states.pt.xz")["denoisings"]
# The features count the values above thresholds, so a rounding error can change one by a step.
COUNTED = 1e-2


# scikit-learn warns of every estimator that another of its versions has pickled.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", STORED["estimators"])
def test_a_pickled_estimator_says_the_same_and_can_be_fitted_again(name):
    stored, (fresh, series, targets) = STORED["estimators"][name], cases.training_sets(0)[name]
    loaded = pickle.loads(stored["pickle"])
    assert repr(loaded) == repr(fresh)
    for estimator in loaded, clone(loaded).fit(series, targets):
        said = cases.use_estimator(estimator, cases.training_sets(50)[name][1])
        assert said.keys() == stored["said"].keys()
        for method, expected in stored["said"].items():
            if np.array(expected).dtype.kind == "f":
                assert error(said[method], expected) < COUNTED
            else:
                assert said[method] == expected


def test_pooled_features():
    stored, fresh = STORED["pooled"], cases.PooledFeatures(cases.one_bank(20))
    fresh.load_state_dict(stored["state"], strict=True)
    for module in pickle.loads(stored["pickle"]), fresh:
        assert error(module(cases.pattern(2, 20).float())[:, ::3, ::5], stored["said"]) < COUNTED


@pytest.mark.parametrize("name", DENOISED)
def test_denoise_returns_the_same_kind_and_cleans_as_well(name):
    """The method may change. Another seed for its probes moves one short signal by about 0.3 dB."""
    kind, decibels = cases.run_denoising(*cases.denoisings()[name])
    assert kind == DENOISED[name][0]
    assert decibels < DENOISED[name][1] + 0.3


def test_the_command_prints_the_versions_and_the_backend():
    patterns = r"torchcwt \S+ in .+", r"torch \S+, Python \S+, \S+", r"backend: \w+.*", ".+"
    lines = cases.command_output()
    assert len(lines) >= len(patterns)
    assert all(map(re.fullmatch, patterns, lines))
