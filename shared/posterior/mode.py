"""The peak of a positive quantity's posterior, from draws.

A kernel estimate would shift the peak of a skewed density and could never put it at 0. So a
density is fitted instead, by maximum likelihood, to the draws between two quantiles:

    log p(D) = a log(D + c) + b / (D + c) + k (D + c) + constant.

That family holds the inverse gamma of a signal-dominated multipole, the exponential and the cut
Gaussian of a noise-dominated one, and the power law of Jeffreys' prior. It has one peak at most
away from its ends.
"""

import numpy as np

from shared.arrays import Array

#: With fewer draws than this the mode is NaN.
MIN_DRAWS = 20

_FITTED = (0.002, 0.975)


def posterior_mode(draws: Array) -> Array:
    """The mode of each column of (draw, quantity)."""
    if len(draws) < MIN_DRAWS:
        return np.full(draws.shape[1], np.nan)
    return np.array([_mode(column) for column in np.sort(draws.T, axis=1)])


def _mode(ordered: Array) -> float:
    start, stop = (int(fraction * ordered.size) for fraction in _FITTED)
    kept = ordered[start : stop + 1]
    low, median, high = kept[0], ordered[ordered.size // 2], kept[-1]
    if not low < median < high or high - low < 1e-6 * high:
        return float(median)
    least = _offset(ordered[ordered.size // 40], median, high)
    fits = (_fit(kept, least + fraction * median) for fraction in (0, 1 / 3, 1))
    _, grid, log_density = max(fits, key=lambda fit: fit[0])
    peak = int(np.argmax(log_density))
    # Where the draws reach down to 0, a peak that is no higher there than noise is put at 0.
    if low < median / 10 and log_density[peak] - log_density[0] < 2 / np.sqrt(ordered.size):
        return 0.0
    return float(np.clip(grid[peak], low, high))


def _offset(low: float, median: float, high: float) -> float:
    """The c that makes log(D + c) about symmetric. The noise power, its ideal, is no smaller."""
    excess = low + high - 2 * median
    symmetric = (median**2 - low * high) / excess if excess > 0 else np.inf
    return float(np.clip(symmetric, 1e-9 * median, 2 * (high - low)))


def _fit(ordered: Array, offset: float) -> tuple[float, Array, Array]:
    """For one c: the mean log-likelihood, a grid of D, and the log density on it."""
    shifted = np.geomspace(ordered[0] + offset, ordered[-1] + offset, 401)
    draws, grid = np.log((ordered + offset) / shifted[200]), np.log(shifted / shifted[200])

    def terms(y: Array) -> Array:
        # The span of y, e^−y and e^y, in a form that stays distinct where y has a narrow range.
        return np.stack([y, np.cosh(y) - 1, np.sinh(y) - y])

    basis = terms(grid).T
    basis = (basis - terms(draws).mean(axis=1)) / basis.std(axis=0)
    weights = (grid[1] - grid[0]) * np.r_[0.5, np.ones(grid.size - 2), 0.5]
    # Of y, unnormalised, and with a mean of 0 over the draws. Damped Newton steps improve it.
    log_density = np.zeros(grid.size)
    for _ in range(60):
        p = weights * np.exp(log_density - log_density.max())
        log_total = np.log(p.sum()) + log_density.max()
        p /= p.sum()
        gradient = p @ basis
        centred = basis - gradient
        step = np.linalg.solve((centred.T * p) @ centred + 1e-12 * np.eye(3), gradient)
        decrement = np.sqrt(abs(step @ gradient))
        if decrement < 1e-4:
            break
        log_density -= basis @ step / (1 + decrement)
    return -log_total - np.log(ordered + offset).mean(), shifted - offset, log_density - grid
