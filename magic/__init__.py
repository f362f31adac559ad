"""MAGIC: samples a foreground in the mask, and solves with a diagonal preconditioner."""

from importlib import import_module

from shared.run.api import Api

__all__ = ["realize", "sample"]

_api = Api(lambda: import_module("magic.code").CODE)
sample = _api.sample
realize = _api.realize
