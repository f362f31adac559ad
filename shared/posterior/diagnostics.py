"""Effective sample size, R̂ and autocorrelation time (Vehtari et al. 2021), by arviz-stats.

Each function takes an array of shape (chain, draw, ...) and returns one of shape (...). A series
that cannot be judged gives NaN, with no warning: one that is constant, holds a NaN or an infinity,
or has fewer than ``MIN_DRAWS`` draws a chain. So test for success: ``ess(x) >= needed``.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from shared.arrays import Array

#: Chains are split in two, and halves shorter than 5 draws show no autocorrelation at all.
MIN_DRAWS = 10


def ess(x: ArrayLike, *, ranks: bool = True) -> Array:
    """The bulk effective sample size, of all chains together.

    It is taken on normalised ranks, which exist where the variance does not (as for C₂).
    With ``ranks=False`` it is that of the series as it stands, which sets the error of its mean.
    """
    return _each_series(x, lambda halves: _ess(_normal_scores(halves) if ranks else halves))


def quantile_ess(x: ArrayLike, probability: float) -> Array:
    """The effective size of the indicator "x ≤ its quantile": it sets that quantile's error."""

    def of_indicator(halves: Array) -> Array:
        edge = np.quantile(halves, probability, axis=(1, 2), keepdims=True)
        below = (halves <= edge).astype(np.float64)
        return np.where(below.all(axis=(1, 2)), np.nan, _ess(below))

    return _each_series(x, of_indicator)


def rhat(x: ArrayLike) -> Array:
    """Rank-normalised split R̂, the larger of that for location and that for scale.

    One chain is enough: its halves are then compared.
    """

    def of_halves(halves: Array) -> Array:
        from arviz_stats.base import array_stats

        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        location, scale = (
            array_stats.rhat(_normal_scores(part), method="identity") for part in (halves, folded)
        )
        return np.asarray(np.fmax(location, scale))

    return _each_series(x, of_halves)


def tau(x: ArrayLike) -> Array:
    """The integrated autocorrelation time: draws for each effective sample."""
    chains, draws = np.shape(x)[:2]
    return chains * draws / ess(x)


def normal_scores(x: ArrayLike) -> Array:
    """Each value replaced by the normal quantile of its rank among all chains and draws."""
    values = np.moveaxis(np.asarray(x, dtype=np.float64), (0, 1), (-2, -1))
    return np.moveaxis(_normal_scores(values), (-2, -1), (0, 1))


def _normal_scores(series: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    count = series.shape[-2] * series.shape[-1]
    rank = rankdata(series.reshape(*series.shape[:-2], count), axis=-1)
    return np.asarray(ndtri((rank - 3 / 8) / (count + 1 / 4))).reshape(series.shape)


def _ess(halves: Array) -> Array:
    from arviz_stats.base import array_stats

    # arviz-stats takes any series whose range is below 1e-15 for a constant.
    spread = np.ptp(halves, axis=(1, 2), keepdims=True)
    return np.asarray(array_stats.ess(halves / np.where(spread > 0, spread, 1), method="identity"))


def _each_series(x: ArrayLike, statistic: Callable[[Array], Array]) -> Array:
    """``statistic`` of the series that can be judged, given as (series, half chain, draw)."""
    values = np.asarray(x, dtype=np.float64)
    if values.ndim < 2:
        raise ValueError(f"expected an array of (chain, draw, ...), got shape {values.shape}")
    chains, draws = values.shape[:2]
    result = np.full(values.shape[2:], np.nan)
    if chains and draws >= MIN_DRAWS:
        series = np.moveaxis(values.reshape(chains, draws, result.size), -1, 0)
        half = draws // 2
        halves = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
        usable = np.isfinite(series).all(axis=(1, 2))
        usable &= (halves != halves[:, :1, :1]).any(axis=(1, 2))
        if usable.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                result.reshape(-1)[usable] = statistic(halves[usable])
    return result[()]
