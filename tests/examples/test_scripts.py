"""The demo, the paper's figures and the cleaning of long audio."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal

from examples import clean_audio, demo, paper
from examples.common import files

from ..helpers import slow_everywhere


def printed_error(capsys):
    return float(re.search(r"float32: (\S+)", capsys.readouterr().out)[1])


def test_the_demo_inverts_a_real_ecg(tmp_path, capsys):
    demo.main([f"--output={tmp_path}/demo.png"])
    assert 0 < printed_error(capsys) < 2e-6
    assert (tmp_path / "demo.png").stat().st_size > 50_000


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.npy", "a.csv"])
def test_the_demo_takes_a_users_file(tmp_path, capsys, name):
    path, x = tmp_path / name, np.random.default_rng(0).uniform(-1, 1, (500, 2))
    if name == "a.npy":
        np.save(path, x.astype(">f4"))
    elif name == "a.csv":
        np.savetxt(path, np.c_[np.arange(500) / 8000, x], delimiter=",")
    else:
        soundfile.write(path, x, 8000)
    samples, rate = files.read_signal(path, 8000)
    np.testing.assert_allclose(samples, x.T, atol=1e-4)
    assert rate == 8000
    demo.main([str(path), "--channel=1", f"--output={tmp_path}/demo.png"])
    assert printed_error(capsys) < 2e-6


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.wav", b"RIFFnonsense", "cannot be read as audio"),
        ("a.raw", b"1234", "cannot be read as audio"),
        ("a.npy", b"", "not a plain array"),
        ("a.npy", np.zeros(0), "no samples"),
        ("a.npy", np.zeros((2, 2, 2)), r"holds float64 \(2, 2, 2\)"),
        ("a.npy", np.array([1, np.nan]), "sample 1: column 1 is nan"),
        ("a.wav", None, "is not a file"),
    ],
)
def test_the_demo_refuses_with_the_cause(tmp_path, name, content, message):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    elif content is not None:
        np.save(tmp_path / name, content)
    with pytest.raises(SystemExit, match=f"error: .*{message}"):
        files.run(lambda: demo.main([str(tmp_path / name)]))


@slow_everywhere
def test_the_papers_figures(tmp_path):
    paper.main([f"--output={tmp_path}", "--scales", "10", "20"])
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"figure-{n}.png" for n in "1234"]


@pytest.fixture
def noisy(tmp_path, monkeypatch):
    monkeypatch.setattr(clean_audio, "_BLOCK", 8000)
    t = np.arange(30_001)[:, None] / 8000
    clean = 0.4 * np.sin(2 * np.pi * np.array([440, 1000]) * t) * (t > 1)
    noise = 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    soundfile.write(tmp_path / "in.wav", clean + noise, 8000)
    return clean


@pytest.mark.parametrize("extra", [[], ["--noise-seconds=0.9"]])
@pytest.mark.parametrize("strength", [[], ["--strength=2"]])
def test_audio_is_cleaned_block_by_block(tmp_path, monkeypatch, noisy, extra, strength):
    monkeypatch.setattr(clean_audio, "_BLOCKS_IN_PIECE", 2)
    clean_audio.main([f"{tmp_path}/in.wav", f"{tmp_path}/out.flac", *extra, *strength])
    cleaned, rate = soundfile.read(tmp_path / "out.flac")
    assert (cleaned.shape, rate) == (noisy.shape, 8000)
    assert (cleaned - noisy).std() < 0.05 / 3


def cleaned(tmp_path, x, *options):
    soundfile.write(tmp_path / "in.wav", x, 8000, "FLOAT")
    clean_audio.main([f"{tmp_path}/in.wav", f"{tmp_path}/out.wav", *options])
    return soundfile.read(tmp_path / "out.wav")[0]


INPUTS = Path(__file__).parent / "inputs"
TONE = 0.3 * np.sin(np.arange(12_000) * 0.3)
NOISE = np.random.default_rng(0).standard_normal(12_000)


def gated_tone_snr(y):
    """Against what is under the noise in the last second of both WAV files."""
    t = np.arange(8000) / 8000
    clean = 0.3 * np.sin(2 * np.pi * 440 * t) * (np.sin(2 * np.pi * 3 * t) > 0)
    return 20 * np.log10(clean.std() / (y[-8000:] - clean).std())


def test_each_channel_is_calibrated_alone(tmp_path):
    x = soundfile.read(INPUTS / "a_unequal_channels.wav")[0]
    y = cleaned(tmp_path, x)
    np.testing.assert_allclose(y[:, 1], cleaned(tmp_path, x[:, 1]), atol=1e-5)
    for before, after in zip(x.T, y.T, strict=True):
        assert gated_tone_snr(after) > gated_tone_snr(before) + 10


def test_a_silent_start_does_not_hide_the_noise(tmp_path):
    x = soundfile.read(INPUTS / "a_leading_silence.wav")[0]
    assert gated_tone_snr(cleaned(tmp_path, x)) > gated_tone_snr(x) + 10


def test_silence_is_skipped_however_long(tmp_path, monkeypatch):
    monkeypatch.setattr(clean_audio, "_BLOCK", 8000)
    y = cleaned(tmp_path, np.r_[np.zeros(20_000), TONE + 0.05 * NOISE])
    assert (y[20_000:] - TONE).std() < 0.05 / 3


def test_an_empty_band_is_skipped(tmp_path, capsys):
    noise = signal.sosfilt(signal.ellip(10, 0.1, 100, 0.3, output="sos"), 0.1 * NOISE)
    assert (cleaned(tmp_path, TONE + noise) - TONE).std() < noise.std() / 2
    assert "and nothing above" in capsys.readouterr().out


def test_it_says_when_it_finds_no_noise(tmp_path, capsys):
    x = np.c_[TONE, np.zeros(12_000)]
    np.testing.assert_allclose(cleaned(tmp_path, x), x, atol=1e-4)
    assert capsys.readouterr().out.count("found no noise") == 2


def test_an_interrupted_run_leaves_everything_whole(tmp_path, noisy, monkeypatch):
    (tmp_path / "out.wav").write_text("an earlier result")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    read = clean_audio._read

    def interrupted(source, frames):
        if source.tell() > 20_000:
            raise KeyboardInterrupt
        return read(source, frames)

    monkeypatch.setattr(clean_audio, "_read", interrupted)
    with pytest.raises(KeyboardInterrupt):
        clean_audio.main([f"{tmp_path}/in.wav", f"{tmp_path}/out.wav"])
    with pytest.raises(ValueError, match="also an input"):
        clean_audio.main([f"{tmp_path}/in.wav", f"{tmp_path}/in.wav"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
