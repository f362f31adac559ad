"""The posterior by dense linear algebra, with the sky integrated out.

Nothing here uses the samplers, ducc0 or the shared transforms, so a fault in any of them shows.
"""

from crosscheck.exact.likelihood import Likelihood

__all__ = ["Likelihood"]
