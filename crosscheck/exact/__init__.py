"""The posterior by dense linear algebra, with the sky integrated out.

Nothing here uses the samplers, ducc0 or the shared transforms, so a fault in any of them shows.
"""

from crosscheck.exact.likelihood import Likelihood
from crosscheck.exact.posterior import sample

__all__ = ["Likelihood", "sample"]
