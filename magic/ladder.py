"""The choice of rungs: which multipoles each redraws, and how noisy its fill is.

A mode hidden in the mask keeps a share x / (1 + x) of its value through a draw, where x is the
fill's signal-to-noise at its scale. A noisier fill frees larger scales but costs iterations, so
the noisy rungs take only low multipoles, whose transforms are cheap. The last rung has level 0:
no fill, and an orbit in place of the solve.
"""

from itertools import pairwise

import numpy as np

from magic.likelihood import Likelihood
from magic.options import RungSetting
from shared.arrays import Array
from shared.errors import InputError

#: A fill heavier than this, against the data's mean weight, no longer speeds the solver.
_HEAVIEST = 0.5
#: The fill's signal-to-noise at the largest scale that a rung must free.
_FILL_SIGNAL_TO_NOISE = 3.0
#: Each rung's lmax over that of the one above.
_STEP = 0.4
#: Modes near a block's limit leak out of the mask, so a rung frees them only to this share of it.
_REACH = 0.85
#: With fewer multipoles than this, no mode fits inside a Galactic cut.
_SMALLEST_LMAX = 48


def rung_limits(lmax: int) -> list[int]:
    """The lmax of each rung that a default ladder may have."""
    limits = [lmax]
    while (lower := round(_STEP * limits[-1])) >= _SMALLEST_LMAX:
        limits.append(lower)
    return limits


def choose_ladder(likelihood: Likelihood, cl: Array) -> list[RungSetting]:
    """Each rung's lmax and fill level, from the top down."""
    limits = rung_limits(likelihood.data.lmax)
    if likelihood.sky_fraction == 1:
        return [(limits[0], 0.0)]
    signal_to_noise = cl * likelihood.depth / likelihood.sky_fraction
    from_here_up = np.maximum.accumulate(signal_to_noise[::-1])[::-1]

    def level(ell: int) -> float:
        """The heaviest fill that frees this multipole and all above."""
        return _HEAVIEST / max(1.0, _HEAVIEST * float(from_here_up[ell]) / _FILL_SIGNAL_TO_NOISE)

    ladder = []
    for lmax, lower in pairwise(limits):
        ladder.append((lmax, level(round(_REACH * lower))))
        if ladder[-1][1] == level(2):
            return ladder
    if not ladder:
        ladder.append((limits[0], _HEAVIEST))
    return ladder if ladder[-1][1] == level(2) else [*ladder, (limits[-1], 0.0)]


def checked_ladder(ladder: tuple[RungSetting, ...], lmax: int) -> list[RungSetting]:
    """A ladder from the run file, which must start with the whole sky."""
    if ladder[0][0] != lmax:
        raise InputError(
            f"[magic] ladder starts at ℓ = {ladder[0][0]}; its first rung must redraw the whole "
            f"sky, so give it lmax = {lmax}"
        )
    return list(ladder)
