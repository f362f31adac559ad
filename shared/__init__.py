"""What both samplers stand on: the sphere, files, the run loop and post-processing.

docs/python.md lists the public names. Every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shared.errors import InputError, RunError, Stopped
from shared.version import VERSION as __version__

if TYPE_CHECKING:
    from shared.inputs import make_band, make_dataset
    from shared.io.posterior_file import open_posterior
    from shared.spectrum import Prior

__all__ = [
    "InputError",
    "Prior",
    "RunError",
    "Stopped",
    "__version__",
    "make_band",
    "make_dataset",
    "open_posterior",
]

_HOMES = {
    "Prior": "shared.spectrum",
    "make_band": "shared.inputs",
    "make_dataset": "shared.inputs",
    "open_posterior": "shared.io.posterior_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shared' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
