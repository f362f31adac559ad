"""Commander: masks by zeroing N⁻¹, and solves with a dense low-ℓ preconditioner."""

from importlib import import_module

from shared.run.api import Api

__all__ = ["realize", "sample"]

_api = Api(lambda: import_module("commander.code").CODE)
sample = _api.sample
realize = _api.realize
