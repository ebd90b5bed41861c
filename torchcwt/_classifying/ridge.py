"""Ridge regression from the Gram matrix of the features, with exact leave-one-out predictions.

There are far more features than series, so the regression is solved in its dual form. That needs
only the products (n, n) of the series' features, which can be summed over the views. The intercept
is not penalised. A classifier regresses on +1 for a series' class, and -1 for each other class.
Each series' squared error is multiplied by its weight. The `weights` (n,) have a mean of 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from torch import Tensor

PENALTIES = np.logspace(-3, 2, 11)  # These suit features with a norm of about 1.
_GRAM_ROWS = 1024  # So many rows of a Gram matrix are computed at a time, to save memory.
_SHARPNESS_RANGE = 1e-2, 1e3  # Scores of about 1 then give from even odds to certainty.


class LeaveOneOut(NamedTuple):
    """The best penalty, and each series' prediction (n, targets) by a model that has not seen it.

    `error` is their mean squared error, as a share of the targets' variance.
    """

    error: float
    penalty: float
    predictions: np.ndarray


def add_products(gram: np.ndarray, features: Tensor) -> None:
    """Add the products of the rows of `features` (n, features) to `gram` (n, n)."""
    for start in range(0, len(gram), _GRAM_ROWS):
        stop = start + _GRAM_ROWS
        block = (features[start:stop] @ features[:stop].T).numpy()
        gram[start:stop, :stop] += block
        gram[:start, start:stop] += block[:, :start].T


def class_targets(classes: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the regression's targets (n, n_classes) for the indices of the `classes` (n,)."""
    return np.where(classes[:, None] == np.arange(n_classes), 1.0, -1.0)


def leave_one_out(gram: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> LeaveOneOut:
    """Choose among `PENALTIES` for the `gram` matrix (n, n) and the `targets` (n, targets).

    A residual without series i is its residual with it, divided by 1 less its leverage (Rifkin and
    Lippert 2007). One eigendecomposition gives both for all penalties.
    """
    roots = np.sqrt(weights)[:, None]  # Series that are multiplied by these have equal weights.
    contrasts = scipy.linalg.qr(roots)[0][:, 1:]  # These span what the intercept leaves.
    values, vectors = scipy.linalg.eigh(
        contrasts.T @ (roots * gram * roots.T) @ contrasts, driver="evd"
    )
    vectors = contrasts @ vectors
    projected, squares, results = vectors.T @ (roots * targets), vectors**2, []
    variance = np.mean((roots * (targets - np.average(targets, 0, weights))) ** 2)
    for penalty in PENALTIES:
        inverse = 1 / (values.clip(0) + penalty)
        residuals = vectors @ (inverse[:, None] * projected) / (squares @ inverse)[:, None]
        error = np.mean(residuals**2) / (variance or 1)
        results.append(LeaveOneOut(float(error), float(penalty), targets - residuals / roots))
    return min(results, key=lambda result: result.error)


def solve_dual(
    gram: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dual solution (n, targets) and the intercepts (targets,). `gram` is destroyed.

    The coefficients are the product of the transposed features with that solution.
    """
    gram[np.diag_indices_from(gram)] += penalty / weights
    factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
    solved = scipy.linalg.cho_solve(factor, np.c_[np.ones(len(gram)), targets], check_finite=False)
    intercepts = solved[:, 1:].sum(0) / solved[:, 0].sum()
    return solved[:, 1:] - solved[:, :1] * intercepts, intercepts


def fit_sharpness(scores: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> float:
    """Return the factor with which the softmax of `scores` (n, classes) best predicts `classes`.

    This is temperature scaling (Guo et al. 2017). As in Platt's method, each class keeps the doubt
    that its count leaves, so that scores without an error do not give certainty.
    """
    counts = np.bincount(classes, minlength=scores.shape[1])
    doubt = 1 / (counts[classes, None] + 2)
    is_class = classes[:, None] == np.arange(scores.shape[1])
    wanted = weights[:, None] * np.where(is_class, 1 - doubt, doubt / max(scores.shape[1] - 1, 1))

    def loss(log_factor: float) -> float:
        return -float((wanted * log_softmax(np.exp(log_factor) * scores, axis=1)).sum())

    return float(np.exp(minimize_scalar(loss, bounds=np.log(_SHARPNESS_RANGE)).x))
