"""The training of the suppressor, for a few steps on made-up recordings."""

import numpy as np
import pytest
import soundfile
import torch

from examples.common import training
from examples.common.text import InputError
from examples.suppress.data import NoisyClips
from examples.suppress.model import Suppression
from examples.suppress.sounds import Sounds
from torchcwt import NoiseSuppressor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def folders(tmp_path):
    sounds = Sounds(np.random.default_rng(0), 22_050, 30_000)
    for name, make in ("clean", sounds.events), ("noise", sounds.background):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").write_text("no sound")
        for i in range(3):
            soundfile.write(tmp_path / name / f"{i}.wav", make(), 22_050, "FLOAT")
    return tmp_path


def fit(folder, *options, checkpoint=None):
    data = [f"--data.{name}={folder / name}" for name in ("clean", "noise")]
    sizes = ["--data.epoch_size=2", "--data.validation_size=1", "--data.batch_seconds=1"]
    common = [*data, *sizes, "--data.events=null", f"--trainer.default_root_dir={folder}"]
    cli = training.configured(Suppression, NoisyClips, "suppress", [*common, *options])
    cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=checkpoint)
    return cli.trainer


def test_fine_tuning_resumes_and_its_weights_load(folders):
    first = fit(folders, "--trainer.max_epochs=1", "--model.pretrained=true")
    checkpoint = first.checkpoint_callback.last_model_path
    second = fit(folders, "--trainer.max_epochs=2", checkpoint=checkpoint)
    assert second.global_step == 4
    suppressor = NoiseSuppressor(sample_rate=44_100)
    shipped = suppressor.network.first.weight.clone()
    state = torch.load(second.checkpoint_callback.last_model_path)["state_dict"]
    suppressor.load_state_dict(state)
    assert 0 < (suppressor.network.first.weight - shipped).norm() < 0.2 * shipped.norm()
    assert np.array_equal(
        np.load(f"{second.log_dir}/weights.npz")["last.bias"], state["network.last.bias"]
    )


def test_the_same_network_trains_on_an_stft(folders):
    trainer = fit(folders, "--trainer.max_epochs=1", "--model.transform=stft")
    assert trainer.callback_metrics["val_gain"].isfinite()


def test_batches_are_finite_and_repeatable(folders):
    (data := NoisyClips(folders / "clean", folders / "noise", batch_seconds=3)).setup("fit")
    batches = data.val_dataloader().dataset
    assert all((batches[i].clean + batches[i].noise).isfinite().all() for i in range(40))
    assert torch.equal(batches[3].noise, batches[3].noise)
    with pytest.raises(InputError, match="has no audio files"):
        NoisyClips(folders / "none", folders / "noise").setup("fit")
