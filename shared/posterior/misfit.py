"""Whether χ² is far from its degrees of freedom."""

import math

#: How many standard deviations of χ² count as a misfit.
_FAR = 5.0


def misfit_warning(chi_square: float, pixels: int) -> str | None:
    """What to tell the user, if the model does not fit."""
    sigmas = distance(chi_square, pixels)
    if not abs(sigmas) > _FAR:
        return None
    causes = (
        "the noise is understated, or the map holds foregrounds or power above lmax"
        if sigmas > 0
        else "the noise is overstated, or is not white (as in a smoothed map)"
    )
    return (
        f"χ² is {chi_square:.0f} for {pixels} degrees of freedom ({sigmas:+.0f}σ): {causes}. "
        "Multipoles where noise matters will be biased"
    )


def distance(chi_square: float, pixels: int) -> float:
    """In standard deviations."""
    return (chi_square - pixels) / math.sqrt(2 * pixels)
