"""Models to export, and the comparison with their eager results."""

import torch
from torch import nn

from torchcwt import CWT, ICWT, ApplyMask, Scalogram, Shrinkage

ROWS = {"f_min": 0.04, "n_scales": 24}


class Masker(nn.Module):
    def __init__(self, hop_length=32, **options):
        super().__init__()
        self.features = Scalogram(hop_length=hop_length, **ROWS | options)
        self.apply_mask = ApplyMask(self.features)

    def forward(self, x):
        return self.apply_mask(x, (3 * self.features(x)).tanh())


class ComplexMasker(Masker):
    def forward(self, x):
        power = self.features(x)
        return self.apply_mask(x, torch.complex(power.cos(), power.sin()))


def denoiser(kind=CWT, **options):
    layer = kind(**{"f_min": 0.1, "f_max": 0.3, "n_scales": 9} | options)
    return nn.Sequential(layer, Shrinkage(layer, noise=0.3), ICWT(layer))


class SelfCalibrating(nn.Module):
    def __init__(self):
        super().__init__()
        self.cwt, self.shrinkage, self.icwt = denoiser(n_scales=3)

    def forward(self, x):
        c = self.cwt(x)
        return self.icwt(self.shrinkage(c, noise=self.shrinkage.estimate_noise(c)))


class Live(nn.Module):
    """Pushes to a stream of frames, or to one that masks."""

    def __init__(self, masks=False):
        super().__init__()
        masker, self.masks = Masker(), masks
        self.stream = (masker.apply_mask if masks else masker.features).stream(32)

    def forward(self, x):
        return self.stream.push(x, x.new_ones(1, 10)) if self.masks else self.stream.push(x)


def half_silent(batch, length):
    return torch.randn(batch, length) * (torch.arange(length) <= length / 2)


def assert_close(found, expected):
    found, expected = torch.as_tensor(found), expected.detach()
    assert found.shape == expected.shape
    assert (found - expected).abs().max() <= 2e-4 * expected.abs().max()
