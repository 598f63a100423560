"""Imports cvxpy without the parts of other libraries that it loads at once and a market seldom uses.

They are a third of a participant's time to start, and of its memory. While cvxpy is imported each has a
stand-in, which fetches the real thing when it is first used. Nobody else ever sees a stand-in. Only our own
processes do this, and before they start a thread.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

_SELDOM = (
    "highspy",
    "jinja2",
    "numpy.f2py",
    "numpy.polynomial",
    "numpy.testing",
    "pyscipopt",
    "pyscipopt.scip",
    "qdldl",
    "scipy.linalg",
    "scipy.optimize",
    "scipy.sparse.linalg",
    "scipy.special",
    "scs",
)


class _Name:
    """A function or class that was imported by name."""

    def __init__(self, fetch: Callable[[], Any]) -> None:
        self._fetch = cache(fetch)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._fetch()(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._fetch(), name)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._fetch())


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if sys.modules.get(self.__name__) is not self:
            return _fetch(self.__name__, name)
        if name.startswith("__"):
            raise AttributeError(name)
        return _Name(partial(_fetch, self.__name__, name))


def _fetch(module: str, name: str) -> Any:
    if isinstance(found := importlib.import_module(module), _StandIn):
        raise ImportError(f"{module}.{name} is needed at once")
    return getattr(found, name)


def import_program(module: str) -> ModuleType:
    if module.startswith("peerwatt.agents."):
        import_cvxpy()
    return importlib.import_module(module)


def import_cvxpy() -> None:
    if "cvxpy" in sys.modules:
        return
    import numpy

    before, absent = set(sys.modules), [name for name in _SELDOM if name not in sys.modules]
    for name in absent:
        sys.modules[name] = _StandIn(name)
    # numpy imports a part when it misses the attribute, and would go round in circles.
    parts = {name[6:]: sys.modules[name] for name in absent if name.startswith("numpy.")}
    vars(numpy).update(parts)
    try:
        importlib.import_module("cvxpy")
    except Exception:  # Another version may need one of them at once. It is then imported as usual.
        absent += [name for name in sys.modules.keys() - before if name.partition(".")[0] == "cvxpy"]
    finally:
        for name in absent:
            del sys.modules[name]
        for name in parts:
            delattr(numpy, name)
    importlib.import_module("cvxpy")
