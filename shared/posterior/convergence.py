"""Whether each of many quantities has converged.

A fixed limit such as R̂ < 1.01 fails a sound chain at some of 500 multipoles by chance. So the
limit follows the spread that R̂ has in a converged chain of the same effective size, with
``FALSE_ALARM`` shared among all the quantities. That allowance would grow without end for a chain
that hardly moves, which the floors on effective size and length, and a ceiling on R̂, rule out.
"""

from dataclasses import dataclass

import numpy as np

from shared.arrays import Array
from shared.posterior import diagnostics

FALSE_ALARM = 0.01
MIN_DRAWS = 50
MIN_ESS = 100
MIN_ESS_PER_CHAIN = 20
#: R̂ always passes below the first, and never above the second.
RHAT_LIMITS = (1.01, 1.1)

OK, HELD, STUCK, FEW, UNMIXED = "ok", "held", "stuck", "few samples", "not mixed"


@dataclass(frozen=True, eq=False)
class Convergence:
    """One entry for each quantity."""

    ess: Array
    #: The smaller effective size of the 5% and 95% quantiles.
    ess_tail: Array
    rhat: Array
    #: ``OK``, ``STUCK``, ``FEW`` or ``UNMIXED``.
    status: np.ndarray


def needed_ess(chains: int) -> int:
    return max(MIN_ESS, MIN_ESS_PER_CHAIN * chains)


def judge(series: Array) -> Convergence:
    """Judge (chain, draw, quantity) as one family of tests."""
    chains, draws, count = series.shape
    ess, rhat = diagnostics.ess(series), diagnostics.rhat(series)
    tail = np.minimum(*(diagnostics.quantile_ess(series, p) for p in (0.05, 0.95)))
    smallest = np.minimum(np.minimum(ess, tail), chains * draws)
    status = np.full(count, FEW, dtype=object)
    if draws >= MIN_DRAWS:
        enough = smallest >= needed_ess(chains)
        # R̂ also compares the chains' widths, which can mix more slowly than their centres.
        of_width = diagnostics.ess(np.abs(series - np.median(series, axis=(0, 1))))
        limit = _rhat_limit(np.fmin(smallest, of_width), chains, count)
        status[enough] = np.where(rhat <= limit, OK, UNMIXED)[enough]
        status[_stuck(series)] = STUCK
    return Convergence(ess, tail, rhat, status)


def _rhat_limit(ess: Array, chains: int, count: int) -> Array:
    """With m half chains, R̂² − 1 is below about (m / ESS) χ²_(m−1) / (m − 1)."""
    from scipy.special import chdtri

    halves = 2 * chains
    # Each R̂ is the larger of two statistics.
    chi_square = chdtri(halves - 1, FALSE_ALARM / (2 * count))
    return np.clip(np.sqrt(1 + halves / ess * chi_square / (halves - 1)), *RHAT_LIMITS)


def _stuck(series: Array) -> np.ndarray:
    """Whether any chain stood still through either of its halves."""
    halves = np.array_split(series, 2, axis=1)
    return np.any([np.ptp(half, axis=1) == 0 for half in halves], axis=(0, 1))
