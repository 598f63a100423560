"""Finds a scheme's own modules, importing only those that are needed."""

import importlib
from types import ModuleType

_PACKAGES = {"p2p": "_market", "microgrids": "_microgrids", "phase-balancing": "_phases"}


def scheme_module(scheme: str, name: str) -> ModuleType:
    """`name` is `assemble` or `verify`."""
    return importlib.import_module(f"peerwatt.outcome.{_PACKAGES[scheme]}.{name}")
