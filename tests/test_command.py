"""The command `torchcwt clean`."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

from torchcwt import NoiseSuppressor
from torchcwt.__main__ import main
from torchcwt._audio import audio_files, command

from .test_denoise import noise, snr
from .test_denoise_recordings import mains, syllables

CLEAN = 0.2 * np.r_[np.zeros(8000), syllables(8000, 2)]
NOISY = CLEAN + 0.03 * noise(len(CLEAN))


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", NOISY, 8000)


def clean(line):
    return main(["clean", *line.split()])


@pytest.mark.parametrize("options", ["", "--noise white", "--noise n.flac", "--noise-seconds 1"])
def test_each_kind_of_noise_with_hum(options, capsys):
    soundfile.write("n.flac", 0.03 * noise(9000, seed=1), 8000)
    soundfile.write("in.wav", NOISY + 0.05 * mains(len(NOISY), 8000), 8000)
    assert clean(f"in.wav out.wav --hum 50 {options}") == 0
    assert snr(soundfile.read("out.wav")[0], CLEAN) > snr(NOISY, CLEAN) + 5
    assert "in.wav -> out.wav: removed noise at -25 dBFS" in capsys.readouterr().out


@pytest.mark.parametrize("length", [90_000, 110_000, 140_000])
def test_pieces_give_the_suppressors_result(length, monkeypatch):
    monkeypatch.setattr(command, "BLOCK_HOPS", 700)
    x = np.stack([np.resize(NOISY, length), np.resize(NOISY[::-1], length)])
    soundfile.write("in.wav", x.T, 8000, "FLOAT")
    clean("in.wav out.wav --max-attenuation 12")
    expected = NoiseSuppressor(sample_rate=8000, max_attenuation=12)(torch.tensor(x)).detach()
    assert np.abs(soundfile.read("out.wav")[0].T - expected.numpy()).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        *(("a.wav", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "DOUBLE", "ULAW")),
        ("a.flac", "PCM_24"),
        ("a.aiff", "PCM_16"),
        ("a.ogg", "VORBIS"),
        ("a.ogg", "OPUS"),
        ("a.mp3", "MPEG_LAYER_III"),
    ],
)
def test_the_layout_and_the_tags_are_kept(name, subtype):
    with soundfile.SoundFile(name, "w", 8000, 2, subtype) as file:
        file.title, file.artist = "Dawn", "Nobody"
        file.write(np.c_[NOISY, -NOISY][:9000])
    assert clean(f"{name} out/{name} --max-attenuation 0") == 0
    with soundfile.SoundFile(name) as before, soundfile.SoundFile(f"out/{name}") as after:
        for member in "samplerate", "channels", "format", "subtype", "frames", "title", "artist":
            assert getattr(after, member) == getattr(before, member)
        is_lossy = name.endswith(("ogg", "mp3"))
        assert is_lossy or np.array_equal(after.read(), before.read())


@pytest.mark.parametrize("subtype", ["PCM_16", "ULAW", "IMA_ADPCM"])
def test_full_scale_does_not_wrap_around(subtype, tmp_path):
    soundfile.write("in.wav", NOISY, 8000, subtype)
    wave = 1.3 * np.sin(np.arange(4000) / 20)
    with (
        soundfile.SoundFile("in.wav") as source,
        audio_files.writing(tmp_path / "o.wav", source) as write,
    ):
        write(wave[None])
    assert np.abs(soundfile.read("o.wav")[0][:4000] - wave.clip(-1, 1))[50:].max() < 0.1


def test_a_folder_goes_on_after_a_bad_file(tmp_path, capsys):
    (tmp_path / "deep/er").mkdir(parents=True)
    soundfile.write("deep/er/b.FLAC", NOISY[:900], 8000)
    soundfile.write("deep/empty.wav", [], 8000)
    (tmp_path / "bad.wav").write_text("no sound")
    (tmp_path / "notes.txt").write_text("no sound")
    for options in "", "--overwrite":
        assert clean(f". out {options}") == 1
        written = {path.as_posix() for path in tmp_path.glob("out/**/*.*")}
        assert written == {
            f"{tmp_path.as_posix()}/out/{n}" for n in ("in.wav", "deep/er/b.FLAC", "deep/empty.wav")
        }
        errors = capsys.readouterr().err
        assert "error: bad.wav: it cannot be read as audio" in errors
        assert "1 of 4 files" in errors


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.wav in.wav --overwrite", "is also an input"),
        (". . --overwrite", "is also an input"),
        ("in.wav old.wav --noise old.wav --overwrite", "is also an input"),
        ("in.wav old.wav", "pass --overwrite"),
        ("in.wav new.txt", "has no audio format"),
        ("none.wav new.wav", "neither a file nor a folder"),
        (". old.wav", "give a folder"),
        ("in.wav new.wav --noise pink", "--noise pink is no audio file"),
        ("in.wav new.wav --noise old.wav", "the noise 1 at 16000 Hz"),
        ("in.wav new.wav --noise-seconds 9", "not a part of its 3 s"),
    ],
)
def test_errors_change_no_file(line, message, tmp_path, capsys):
    soundfile.write("old.wav", NOISY[:99], 16_000)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert clean(line) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_interrupted_run_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "denoise", interrupt)
    assert clean("in.wav out.wav") == 130
    assert [path.name for path in tmp_path.iterdir()] == ["in.wav"]


@pytest.mark.parametrize("line", ["denoise in.wav out.wav", "clean in.wav out.wav --hum -5"])
def test_bad_usage_is_an_error(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())


def test_a_missing_extra_gets_a_message():
    program = "import sys; sys.modules['soundfile'] = None; from torchcwt.__main__ import main\n"
    arguments = [sys.executable, "-c", program + "main(['clean', 'in.wav', 'out.wav'])"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert "pip install soundfile tqdm" in result.stderr
