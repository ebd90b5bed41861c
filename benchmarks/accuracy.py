"""Measure the worst round-trip error over families, boundaries, lengths and difficult signals."""

import itertools
import warnings
from collections import defaultdict

import torch
from sleepecg import get_toy_ecg
from torch import Tensor

from torchcwt import CWT, DOG, ICWT, CWTWarning, MultirateCWT, Wavelet
from torchcwt._layers.forward_layer import operator_of

_PADDED = "zero", "edge", "full"
_WAVELETS: tuple[Wavelet | str, ...] = (
    "morlet",
    "morse",
    "paul",
    "bump",
    DOG(1),
    "dog",
    "ricker",
    "vr",
)


def hard_signals(length: int, ecg: Tensor) -> Tensor:
    """Return seven signals (7, length) that tend to show a transform's rounding errors."""
    t, noise = torch.arange(length, dtype=torch.float64), torch.randn(length, dtype=torch.float64)
    ends = (t == 0).double(), (t == length - 1).double()
    return torch.stack([noise, noise + 1000, t + 1, *ends, (-1) ** t, ecg[:length]])


def main() -> None:
    warnings.simplefilter("ignore", CWTWarning)  # Some signals are shorter than the rows.
    torch.manual_seed(0)
    ecg, worst = torch.tensor(get_toy_ecg()[0]), defaultdict[tuple[str, torch.dtype], float](float)
    forms = {
        "`CWT`": (CWT, False),
        "`MultirateCWT`": (MultirateCWT, False),
        "causal `CWT`": (CWT, True),
    }
    for (name, (kind, causal)), wavelet in itertools.product(forms.items(), _WAVELETS):
        for boundary in _PADDED if causal else (*_PADDED, "periodic", "symmetric", "reflect"):
            layer = kind(wavelet, f_min=0.02, f_max=0.3, boundary=boundary, causal=causal)
            inverse = ICWT(layer)
            solved = operator_of(layer)[0].inverse.needs_solve
            way = "solved edges" if solved else "one pass"
            label = '`boundary="edge"`, all three' if boundary == "edge" else f"{name}, {way}"
            for length, dtype in itertools.product(
                (1, 2, 37, 3000), (torch.float64, torch.float32)
            ):
                x = hard_signals(length, ecg).to(dtype)
                errors = (inverse(layer(x), length) - x).norm(dim=-1) / x.norm(dim=-1)
                worst[label, dtype] = max(float(errors.max()), worst[label, dtype])
    print("| | float64 | float32 |\n|---|---|---|")
    for label in sorted({label for label, _ in worst}):
        print(
            f"| {label} | {worst[label, torch.float64]:.1e} | {worst[label, torch.float32]:.1e} |"
        )


if __name__ == "__main__":
    main()
