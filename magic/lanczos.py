"""The ends of a symmetric operator's spectrum, by the Lanczos recurrence."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from magic.cg import Operator
from shared.arrays import Array

_STRIDE = 10
#: Kuczyński & Woźniakowski (1992): from a random start, k steps fall short of the largest
#: eigenvalue by a share ε with probability under 1.65 √n exp(−√ε (2k−1)). Here that is 10⁻¹⁰ √n.
_STEPS, _SHORTFALL = 50, 0.056


def extremes(apply: Operator, start: Array) -> Iterator[tuple[int, float, float]]:
    """The step count and the lowest and highest Ritz values, every few steps until exhausted."""
    vector, previous = start / np.linalg.norm(start), 0 * start
    diagonal: list[float] = []
    beside = [0.0]
    while True:
        image = apply(vector) - beside[-1] * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        norm = float(np.linalg.norm(image))
        exhausted = not norm > 1e-12 * max(diagonal)
        if exhausted or len(diagonal) % _STRIDE == 0:
            values = eigvalsh_tridiagonal(diagonal, beside[1:])
            yield len(diagonal), values[0], values[-1]
        if exhausted:
            return
        beside.append(norm)
        vector, previous = image / norm, vector


def upper_bound(apply: Operator, size: int) -> float:
    """A number above every eigenvalue of a positive semi-definite operator."""
    for steps, _, highest in extremes(apply, np.random.default_rng(0).standard_normal(size)):  # noqa: B007
        if steps >= _STEPS:
            break
    return rounded_up(highest / (1 - _SHORTFALL), 32) if highest > 0 else 0.0


def rounded_up(value: float, per_octave: int) -> float:
    """The next number on a logarithmic scale, so that rounding error leaves no trace in it."""
    return 2 ** (math.ceil(per_octave * math.log2(value)) / per_octave)
