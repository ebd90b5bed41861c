"""A picture of the frequencies that a trained classifier relies on."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.pipeline import Pipeline

from .features import KINDS


def channel_shares(classifier: Pipeline, series: np.ndarray) -> np.ndarray:
    """Return each channel's share (channels,) of the class scores' variance over `series` (n, T).

    A score is a sum over the channels, so its covariances with their terms add up to its variance.
    """
    features, weights = classifier[0].transform(series), np.atleast_2d(classifier[1].coef_)
    features -= features.mean(0)
    covariances = (weights * ((features @ weights.T).T @ features)).sum(0)
    by_channel = covariances.reshape(-1, classifier[0].n_statistics_).sum(1)
    return by_channel / by_channel.sum()


def draw(name: str, classifier: Pipeline, series: np.ndarray, labels: np.ndarray) -> Figure:
    """Draw a few series of each class, and the `channel_shares` in each half octave.

    Of `series` (n, channels, T), the first channel is drawn.
    """
    figure, features = Figure(figsize=(10, 3.4), layout="constrained"), classifier[0]
    frequencies = features.frequencies_[:: features.n_statistics_]
    kinds, first = features.kinds_[:: features.n_statistics_], series
    if series.ndim == 3:
        first = series[:, 0]
    left, right = figure.subplots(1, 2)
    for i, label in enumerate(np.unique(labels)[:4]):
        left.plot(first[labels == label][:5].T, f"C{i}", lw=0.7)[0].set_label(f"class {label}")
    left.set(title=f"{name}: some training series", xlabel="sample")
    shares = channel_shares(classifier, series[:: len(series) // 500 + 1])
    steps = np.floor(2.001 * np.log2(0.4 / frequencies) + 0.4).astype(int)
    centres, bottom = 0.4 * 2 ** (-np.arange(steps.max() + 1) / 2), np.zeros(steps.max() + 1)
    for kind, label in enumerate(KINDS):
        height = 100 * np.bincount(steps, shares * (kinds == kind))
        right.bar(centres, height, 0.3 * centres, bottom, label=label, color=f"C{kind + 6}")
        bottom = bottom + height
    right.set(title="What the classifier relies on", xscale="log", ylim=(None, 1.45 * bottom.max()))
    right.set(xlabel="frequency, in cycles per sample", ylabel="share of the scores' variance, %")
    right.set_xticks(centres[::2], [f"{f:.2g}" for f in centres[::2]])
    right.minorticks_off()
    left.legend(fontsize="small")
    right.legend(fontsize="small", ncols=2, loc="upper center")
    return figure
