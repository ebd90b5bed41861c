"""The two Lightning examples, briefly, on data that the tests make."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI

from examples import compare
from examples.common.download import DownloadError
from examples.common.files import read_signal
from examples.denoise import apply, baseline, cross_validate
from examples.denoise.data import FOLDS, NoisyECG
from examples.denoise.model import Denoiser, WaveletMask, snr
from examples.digits.data import SpokenDigits
from examples.digits.model import DigitClassifier
from torchcwt import CWT, ApplyMask, Morlet

from ..helpers import slow_everywhere

ROOT = Path(__file__).parents[2]
CLASSES = {"digits": (DigitClassifier, SpokenDigits), "denoise": (Denoiser, NoisyECG)}


@pytest.fixture
def options(data_root, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    return [
        f"--data.root={data_root}",
        f"--trainer.default_root_dir={tmp_path}",
        "--data.batch_size=4",
        "--trainer.accelerator=cpu",
    ]


def cli(name, command, *options):
    return LightningCLI(
        *CLASSES[name], args=[command, f"--config={ROOT}/configs/{name}.yaml", *options]
    )


@pytest.mark.parametrize("front_end", ["fixed", "learned", "mel"])
@slow_everywhere
def test_digits_fit_resume_and_test(options, tmp_path, front_end):
    options.append(f"--model.front_end={front_end}")
    cli("digits", "fit", *options, "--trainer.max_epochs=2")
    (last,) = tmp_path.rglob("last.ckpt")
    resumed = cli("digits", "fit", *options, "--trainer.max_epochs=10", f"--ckpt_path={last}")
    assert resumed.trainer.global_step == 40
    last = resumed.trainer.checkpoint_callback.last_model_path
    tested = cli("digits", "test", *options[:-1], f"--ckpt_path={last}")
    assert tested.trainer.callback_metrics["test_accuracy"] == 100
    assert any(tmp_path.rglob("filters.png")) == (front_end == "learned")


@pytest.mark.slow
def test_digits_under_ddp_from_the_command_line(options, tmp_path):
    command = [
        sys.executable,
        "-m",
        "examples.digits",
        "fit",
        "--config=configs/digits.yaml",
        *options,
    ]
    flags = [
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.max_epochs=1",
        "--model.front_end=learned",
    ]
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
    }
    subprocess.run(command + flags, cwd=ROOT, env=os.environ | loopback, check=True, timeout=300)
    assert torch.load(next(tmp_path.rglob("last.ckpt")))["global_step"] == 2


def test_the_splits_share_nothing(data_root):
    for speaker in None, "b":
        data = SpokenDigits(data_root, test_speaker=speaker)
        data.setup("fit")
        names = {split: {path.stem[2:] for path in paths} for split, paths in data.paths.items()}
        assert names["test"] == ({"b_0", "b_5", "b_10", "b_11"} if speaker else {"a_0", "b_0"})
        assert sum(map(len, names.values())) == len(set.union(*names.values())) == 8
    with pytest.raises(ValueError, match=r"test_speaker='c'.*\['a', 'b'\]"):
        SpokenDigits(data_root, test_speaker="c").setup("fit")
    splits = [
        NoisyECG(data_root).mixtures(split, 50, 0) for split in ("train", "validation", "test")
    ]
    noise = read_signal(data_root / "nstdb" / "bw.hea", None)[0]
    np.testing.assert_array_equal(np.hstack([split.noises[0] for split in splits]), noise)
    assert all(-1e-3 < snr(*splits[2][i]) < 6.001 for i in range(50))


@pytest.mark.parametrize("method", ["mask", "shrinkage", "stft"])
@slow_everywhere
def test_denoise_fit_test_and_apply(options, tmp_path, ecg, method):
    options += [f"--model.method={method}", "--data.epoch_size=8", "--model.channels=8"]
    cli("denoise", "fit", *options, "--trainer.max_epochs=40")
    (last,) = tmp_path.rglob("last.ckpt")
    scores = cli("denoise", "test", *options, f"--ckpt_path={last}").trainer.callback_metrics
    assert min(scores["test_snr"], scores["dwt_snr"]) > scores["input_snr"] + 1

    clean = torch.from_numpy(
        NoisyECG(options[0].partition("=")[2]).mixtures("test", 1, 0).ecgs[0][0, :6000].copy()
    )
    clean = clean.repeat_interleave(2)
    noisy = clean + 0.3 * torch.randn(6000).repeat_interleave(2)
    np.save(tmp_path / "mine.npy", noisy)
    for name in "out.npy", "out.csv", "out.wav":
        apply.main(
            [str(last), f"{tmp_path}/mine.npy", "--sample-rate=720", f"--output={tmp_path / name}"]
        )
        assert snr(torch.from_numpy(read_signal(tmp_path / name, 720)[0][0]), clean) > snr(
            noisy, clean
        )
    assert (tmp_path / "out.png").exists()


@slow_everywhere
def test_every_heart_is_tested_by_a_model_that_never_saw_it(options, capsys):
    for fold, hearts in enumerate(FOLDS):
        data = NoisyECG(fold=fold)
        assert data.testing == [*hearts]
        assert len({*data.training, *hearts}) == len(data.training) + len(hearts) == 10
    small = ["--data.epoch_size=4", "--model.channels=4", "--trainer.max_epochs=1", "--windows=2"]
    cross_validate.main([*options, *small, "--folds=2", "--seeds", "0", "1"])
    rows = [line.rsplit(maxsplit=6) for line in capsys.readouterr().out.splitlines()[-7:]]
    assert [row[0] for row in rows] == [*FOLDS[2], "mean", "min", "min of any seed"]
    assert all(row[3] == row[4] for row in rows)  # Either sign gives the same.
    assert float(rows[-1][3]) <= float(rows[-2][3]) <= float(rows[-3][3])


def test_a_checkpoint_chooses_the_mask_model_that_it_was_trained_in():
    hopped, x = Denoiser(channels=4).eval(), torch.randn(2, 1024)
    assert any(isinstance(module, ApplyMask) for module in hopped.modules())
    full_rate = Denoiser(channels=4).eval()
    full_rate.model = WaveletMask(
        CWT(Morlet(2), sample_rate=360, f_min=0.7, f_max=60, n_scales=20), 4
    )
    model = Denoiser(channels=4).eval()
    parameters = [*model.parameters()]
    for trained in full_rate, hopped, full_rate:
        model.load_state_dict(trained.state_dict())
        assert torch.equal(model(x), trained(x))
        assert model.state_dict().keys() == trained.state_dict().keys()
        assert all(a is b for a, b in zip(model.parameters(), parameters, strict=True))


def test_apply_keeps_names_and_times(tmp_path):
    model = Denoiser("shrinkage")
    torch.save(
        {"hyper_parameters": {**model.hparams}, "state_dict": model.state_dict()}, tmp_path / "m"
    )
    source = Path(__file__).parent / "inputs" / "s_iso.csv"
    apply.main([f"{tmp_path}/m", str(source), f"--output={tmp_path}/out.csv"])
    before, after = (path.read_text().splitlines() for path in (source, tmp_path / "out.csv"))
    assert before[0] == after[0]
    assert [line[:24] for line in before] == [line[:24] for line in after]


def test_a_stray_file_does_not_stop_the_download(server, tmp_path):
    (folder := tmp_path / "fsdd" / "recordings").mkdir(parents=True)
    (folder / "notes.wav").write_text("mine")
    SpokenDigits(tmp_path, url=f"{server}/fsdd.zip").prepare_data()
    assert (len([*folder.iterdir()]), (folder / "notes.wav").read_text()) == (33, "mine")


def test_apply_refuses_what_it_cannot_use(tmp_path):
    np.save(recording := tmp_path / "x.npy", np.ones(1000))
    for arguments, message in [
        ([], "--sample-rate"),
        (["--sample-rate=360"], "not a checkpoint of the denoiser"),
        ([f"--output={recording}"], "also an input"),
        (["--output=x.mp4"], "no known format"),
    ]:
        with pytest.raises(ValueError, match=message):
            apply.main([str(recording), str(recording), *arguments])


def test_the_baseline_learns_to_drop_baseline_wander(ecg):
    clean = np.diff(ecg[:4097].numpy()).reshape(2, -1)
    assert not baseline.tune(clean + np.linspace(0, 1, 2048), clean).keep_approximation


@slow_everywhere
def test_compare_prints_mean_and_spread(options, capsys):
    compare.main(
        ["digits", "--variants=mel", "--seeds", "0", "1", "--trainer.max_epochs=10", *options]
    )
    assert "mel        test_accuracy      100.00 +- 0.00" in capsys.readouterr().out


def test_missing_data_is_downloaded(server, data_root, tmp_path):
    SpokenDigits(tmp_path, url=f"{server}/fsdd.zip").prepare_data()
    NoisyECG(tmp_path, url=server, fold=0).prepare_data()
    files = [
        {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        for root in (tmp_path, data_root)
    ]
    assert files[0] == files[1]


@pytest.mark.parametrize("name", ["broken", "missing", "not-a.zip"])
@pytest.mark.parametrize("module", [SpokenDigits, NoisyECG])
def test_a_failed_download_leaves_no_file(server, tmp_path, module, name):
    with pytest.raises(DownloadError, match=f"could not download {server}/{name}.*by hand"):
        module(tmp_path, url=f"{server}/{name}").prepare_data()
    assert not [path for path in tmp_path.rglob("*") if path.is_file() or path.name[0] == "."]
