"""The classifier of time series, on invented data."""

import gzip
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline

from examples.classify import estimator, features, picture
from examples.classify.__main__ import main
from examples.classify.ts_files import read_ts
from examples.common.labelled_rows import read_labelled_rows
from examples.common.text import InputError
from tests.labelled_series import beats, bursts

from ..helpers import slow_everywhere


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


@slow_everywhere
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


def test_many_series_stay_in_float32(monkeypatch):
    monkeypatch.setattr(estimator, "_MAX_FLOAT64_SERIES", 20)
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
def test_gaps_and_unequal_lengths_are_refused_unless_allowed(tmp_path, line, row, message):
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


def test_gaps_and_unequal_lengths_become_nan(tmp_path):
    (path := tmp_path / "a.tsv").write_text(
        "\n".join([*ROWS, "1\t2\t\t?\t4", "2\t5\tNaN\t7", "2\t1"])
    )
    _, series = read_labelled_rows(path, allow_gaps=True)
    expected = np.loadtxt(["2 nan nan 4", "5 nan 7 nan", "1 nan nan nan"])
    np.testing.assert_array_equal(series[4:], expected)
    for cell in "x", "inf":
        path.write_text("\n".join([*ROWS, f"1\t2\t{cell}\t4"]))
        with pytest.raises(InputError, match=f"line 5: sample 2 is '{cell}'.*write a gap as NaN"):
            read_labelled_rows(path, allow_gaps=True)


TS_HEADER = "# A remark\n@timeStamps false\n@classLabel true Up down\n@data\n"


def test_a_ts_file(tmp_path):
    (path := tmp_path / "a.ts").write_text(f"{TS_HEADER}1,2,3:4,?,6:Up\n\n7:8,9e-1:down\n")
    labels, series = read_ts(path)
    assert labels.tolist() == ["up", "down"]
    expected = np.loadtxt(["1 2 3", "4 nan 6", "7 nan nan", "8 0.9 nan"]).reshape(2, 2, 3)
    np.testing.assert_array_equal(series, expected)
    for text, message in [
        (f"{TS_HEADER}1,2:up\n1,2", "line 6: it ends in '1,2'"),
        (f"{TS_HEADER}1,2:up\n1:2:up", "line 6: the series has 2 channels"),
        (f"{TS_HEADER}1,x:up", "line 5: .*'x'"),
        (TS_HEADER, "has no series"),
        (TS_HEADER.replace("false", "true"), "evenly spaced"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_ts(path)


def test_it_takes_channels_gaps_and_unequal_lengths(tmp_path, capsys):
    arrays = {}
    (tmp_path / "Text").mkdir()
    for seed, split in enumerate(["train", "test"]):
        x, y = bursts(12, seed, 40)
        x = np.stack([x[::-1] ** 2, x], 1)
        x[0, :, 36 - seed :] = x[1, 0, 5] = np.nan
        arrays |= {f"X_{split}": x, f"y_{split}": y * [1, 1.0][seed]}
        rows = [":".join(",".join(map(str, channel)) for channel in case) for case in x]
        text = "".join(f"{row}:{['up', 'down'][i]}\n" for row, i in zip(rows, y, strict=True))
        (tmp_path / "Text" / f"Text_{split.upper()}.ts").write_text(TS_HEADER + text)
    np.savez(tmp_path / "Arrays", **arrays)
    main([str(tmp_path)])
    out, err = capsys.readouterr()
    assert out.split() == ["Arrays", "1.0000", "Text", "1.0000", "mean", "1.0000"]
    assert "Text has 35 to 40 samples" in err
    assert "1 series of X have gaps" in err
    np.savez(tmp_path / "Arrays", **arrays | {"X_test": x[:, 0]})
    with pytest.raises(InputError, match=r"Arrays\.npz: X has 1 channels"):
        main([str(tmp_path), "Arrays"])
    np.savez(tmp_path / "Arrays", X_train=x)
    with pytest.raises(InputError, match=r"cannot be read.*y_train"):
        main([str(tmp_path), "Arrays"])
