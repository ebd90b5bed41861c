"""The fitted classifiers and the denoiser's checkpoints, as commit d637974 stored them."""

import pickle

import pytest

from ...helpers import error
from ..format_2.test_examples import assert_denoiser_loads
from . import cases

CLASSIFIERS, DENOISERS = cases.load("classifiers.pt.xz"), cases.load("examples.pt.xz")


# scikit-learn warns of every estimator that another of its versions has pickled.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_pickled_pipeline_gives_the_same_classes(name):
    stored, (series, _) = CLASSIFIERS[name], cases.labelled_series(12, 50)
    pipeline = pickle.loads(stored["pickle"])
    assert pipeline.predict(series).tolist() == stored["classes"]
    # The features count the values above thresholds, so a rounding error can change one by a step.
    assert error(pipeline.decision_function(series), stored["scores"]) < 1e-3


@pytest.mark.parametrize("name", DENOISERS)
def test_a_denoiser_loads_and_gives_the_same_output(name, tmp_path, monkeypatch):
    assert_denoiser_loads(DENOISERS[name], tmp_path, monkeypatch)
