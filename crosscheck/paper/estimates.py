"""Statistics that the experiments take from short chains."""

import numpy as np
from scipy.special import ndtri

from shared.arrays import Array

#: The paper's correlation length is the lag at which the autocorrelation first drops below this.
DECORRELATED = 0.1


def scores_against(draws: Array, reference: Array) -> Array:
    """Each of (draw, ℓ) as the normal quantile of its rank among ``reference``'s draws.

    A slow chain looks less correlated about its own mean than it is. These scores are centred on
    the mean of a well-mixed chain instead.
    """
    ordered = np.sort(reference, axis=0)
    ranks = [
        np.searchsorted(column, values) + np.searchsorted(column, values, side="right")
        for column, values in zip(ordered.T, draws.T, strict=True)
    ]
    return ndtri((np.transpose(ranks) + 1) / (2 * len(ordered) + 2))


def autocorrelation(scores: Array) -> Array:
    """Of centred (draw, ℓ), averaged over ℓ, at lags up to a third of the chain."""
    count = len(scores)
    products = [np.mean(scores[: count - lag] * scores[lag:]) for lag in range(count // 3 + 1)]
    return np.array(products) / products[0]


def correlation_length(correlation: Array) -> float:
    """Interpolated between lags, so independent draws give 0.9. NaN if it is never reached."""
    below = np.flatnonzero(correlation < DECORRELATED)
    if not below.size:
        return np.nan
    before, after = correlation[below[0] - 1 : below[0] + 1]
    return float(below[0] - (DECORRELATED - after) / (before - after))


def fitted_peak(cl: Array, noise: Array) -> Array:
    """The peak of an inverse gamma in C_ℓ + N_ℓ, fitted to the log moments of (draw, ℓ).

    That is the posterior's form on a full sky, and a few dozen draws are enough to fit it. With
    shape α the log has variance v ≈ 1/(α − ½), and the peak lies a factor (α + 1)/(α − ½) below
    the geometric mean. It runs high where the posterior is cut off at C_ℓ = 0.
    """
    logs = np.log(cl + noise)
    return np.exp(logs.mean(axis=0)) / (1 + 1.5 * logs.var(axis=0, ddof=1)) - noise


def weighted_mean(values: Array, weights: Array) -> tuple[float, float]:
    """The mean of independent values, and its error from their scatter."""
    share = weights / weights.sum()
    mean = share @ values
    return float(mean), float(np.sqrt(np.sum((share * (values - mean)) ** 2) / (1 - share @ share)))
