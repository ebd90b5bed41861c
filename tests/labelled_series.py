"""Invented series (n, T) and their classes (n,)."""

import numpy as np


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
