"""The classifier of time series, on invented data."""

import gzip
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline

from examples.classify import estimator, features, picture
from examples.classify.__main__ import main
from examples.common.labelled_rows import read_labelled_rows
from examples.common.text import InputError


def bursts(n, seed, length=96):
    """The class is where a burst lies, which statistics of the whole series cannot tell."""
    rng, t, labels = np.random.default_rng(seed), np.arange(length), np.arange(n) % 2
    envelope = np.exp(-(((t - length * (3 + 2 * labels[:, None]) / 8) / 6) ** 2))
    waves = np.sin(t + rng.uniform(0, 7, (n, 1)))
    return 2 * envelope * waves + 0.3 * rng.standard_normal((n, length)), labels


def beats(n, seed):
    """The class is the width of a pulse that repeats at a random phase and rate."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 4
    cycles = np.arange(1500) / rng.uniform(350, 450, (n, 1)) + rng.random((n, 1))
    pulses = np.exp(-(((cycles % 1 - 0.5) / (0.01 * 1.6 ** labels[:, None])) ** 2))
    return pulses + 0.05 * rng.standard_normal(pulses.shape), labels


@pytest.fixture
def archive(tmp_path):
    for name, suffix in ("Beef", ".tsv"), ("Mine", ".tsv.gz"), ("Ham", ".tsv"):
        (tmp_path / name).mkdir()
        for seed, split in enumerate(["TRAIN", "TEST"]):
            x, y = bursts(16, seed, 48)
            path = tmp_path / name / f"{name}_{split}{suffix}"
            np.savetxt(path, np.c_[y, x], ["%g", "%e"][seed], "\t")
    return tmp_path


def test_it_prints_each_accuracy_and_their_mean(archive, capsys):
    main([str(archive), "--stft"])
    *lines, mean = (line.split() for line in capsys.readouterr().out.splitlines())
    assert [line[0] for line in lines] == ["Beef", "Ham", "Mine"]
    assert all(float(line[1]) > 0.9 and float(line[3]) > 0.9 for line in lines)
    assert mean[:2] == ["mean", lines[0][1]]
    assert "2 held out" in " ".join(mean)


def test_it_draws_one_data_set(archive):
    main([str(archive), "Mine", f"--picture={archive}/a.png"])
    assert (archive / "a.png").stat().st_size > 20_000
    with pytest.raises(InputError, match="needs one NAME"):
        main([str(archive), f"--picture={archive}/a.png"])
    with pytest.raises(InputError, match=r"Other_TRAIN\.tsv is missing"):
        main([str(archive), "Mine", "Other"])
    with pytest.raises(InputError, match="has no NAME"):
        main([str(archive / "Mine")])


def test_the_statistics_follow_their_definitions():
    module, x = features.PooledFeatures(features.stft_banks(40)), torch.randn(5, 40)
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


def test_segments_are_kept_only_where_the_series_are_aligned():
    for data, n, whole in (bursts, 30, False), (beats, 24, True):
        classifier = estimator.train(*data(n, 0))
        assert (classifier[0].n_statistics_ == features.WHOLE_SERIES_STATISTICS) == whole
        assert classifier.score(*data(20, 1)) >= 0.95


def test_it_is_a_transformer_for_any_pipeline_and_any_unit():
    (x, y), (tests, truth) = bursts(20, 0), bursts(20, 1)
    pipeline = clone(make_pipeline(estimator.WaveletFeatures(), RidgeClassifierCV()))
    scores = pipeline.fit(x, y).decision_function(tests)
    assert ((scores > 0) == truth).all()
    copy = pickle.loads(pickle.dumps(pipeline))
    np.testing.assert_allclose(copy.decision_function(tests[:1]), scores[:1], atol=1e-3)
    rescaled = pipeline.fit(1e-9 * x + 1e-3, y).decision_function(1e-9 * tests + 1e-3)
    np.testing.assert_allclose(rescaled, scores, atol=0.01)
    assert np.isfinite(estimator.WaveletFeatures().fit_transform(np.ones((70, 4)))).all()
    with pytest.raises(ValueError, match="expecting 96 features"):
        pipeline.predict(tests[:, :50])


def test_many_series_choose_on_a_part_of_them(monkeypatch):
    monkeypatch.setattr(estimator, "_MAX_CHOICE_SERIES", 20)
    classifier = estimator.train(*bursts(200, 0, 32))
    assert classifier[1].coef_.dtype == np.float32
    assert classifier.score(*bursts(40, 1, 32)) > 0.9


def test_the_picture_finds_the_frequency_that_tells_the_classes_apart():
    rng, labels = np.random.default_rng(0), np.arange(60) % 2
    tones = np.sin(2 * np.pi * (0.1 * np.arange(200) + rng.random((60, 1))))
    x = labels[:, None] * tones + rng.standard_normal((60, 200))
    shares = picture.channel_shares(classifier := estimator.train(x, labels), x)
    assert shares[(classifier[0].module_.frequencies / 0.1).log2().abs() <= 1].sum() > 0.7


ROWS = ["1\t0.5\t2\t3\t-4", "2\t1.5\t2\t0\t4", "1\t2.5\t7\t3\t4", "2\t3.5\t2\t3\t1"]


@pytest.mark.parametrize(
    "text",
    [
        "\r\n".join([*ROWS, ""]),
        "\n".join(["label\ta\tb\tc\td", *ROWS]),
        "\n".join(["label\t0\t1\t2\t3", *ROWS]),
        "\n".join(["0\t1\t2\t3\t4", *ROWS]),
        "\n".join(["My series", "# a remark", *ROWS]).replace("\t", ","),
        "\n".join(ROWS).replace("\t", ";").replace(".", ","),
        "\n".join(f"  {row[0]}.0000e+00{row[1:]}" for row in ROWS).replace("\t", "  "),
    ],
)
def test_forms_of_a_table(tmp_path, text):
    (tmp_path / "a.tsv.gz").write_bytes(gzip.compress(text.encode()))
    labels, series = read_labelled_rows(tmp_path / "a.tsv.gz")
    assert labels.tolist() == ["1", "2", "1", "2"]
    np.testing.assert_array_equal(series, np.loadtxt(ROWS)[:, 1:])


@pytest.mark.parametrize("line", [1, 3, 5])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1\t2\tNaN\t3\t4", "sample 2 is 'NaN'"),
        ("1\t2\t\t3\t4", "sample 2 is ''"),
        ("1\tx\t1\t3\t4", "sample 1 is 'x'"),
        ("1\t2\t3", "the series has 2 samples, and the others have 4"),
        ("1\t2\t3\t4\t5\t7", "the series has 5 samples"),
        ("\t2\t3\t4\t7", "the class is missing"),
    ],
)
def test_gaps_and_unequal_lengths_are_refused(tmp_path, line, row, message):
    (tmp_path / "a.tsv").write_text("\n".join([*ROWS[: line - 1], row, *ROWS[line - 1 :]]))
    with pytest.raises(InputError, match=rf"a\.tsv, line {line}: {message}"):
        read_labelled_rows(tmp_path / "a.tsv")


def test_other_faults_of_a_file(tmp_path):
    path, data = tmp_path / "a.tsv", "\n".join(ROWS).encode()
    for content, message in (gzip.compress(data)[:-9], "damaged gzip"), (b"", "no line of numbers"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_labelled_rows(path)
    path.write_bytes(data)
    with pytest.raises(InputError, match="line 1: the series has 4 samples, and the others have 9"):
        read_labelled_rows(path, 9)
