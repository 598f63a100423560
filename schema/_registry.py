"""Finds a plug-in by its name: among the objects that the caller passed, and else among the entry points."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from importlib.metadata import entry_points
from types import MappingProxyType
from typing import Any, ClassVar, Self

from pydantic import ConfigDict

from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Section
from peerwatt.schema._wording import suggest

_PASSED: ContextVar[Mapping[str, Any]] = ContextVar("plugins", default=MappingProxyType({}))


@contextmanager
def passing(plugins: Mapping[str, Any] | None) -> Iterator[None]:
    """Only this process sees them, so they serve the simulator and the central solve."""
    token = _PASSED.set({**_PASSED.get(), **(plugins or {})})
    try:
        yield
    finally:
        _PASSED.reset(token)


def names(group: str) -> list[str]:
    return sorted({*_PASSED.get(), *entry_points(group=group).names})


def find(group: str, name: str, what: str) -> Any:
    if name in _PASSED.get():
        return _PASSED.get()[name]
    if name not in (installed := entry_points(group=group)).names:
        known = ", ".join(sorted(installed.names)) or "none"
        remedy = f"Install the package that registers it under {group} (installed: {known})"
        raise InputError(
            Problem("", "", f"no {what} is called {name!r}", f"{remedy}, or pass it in `plugins`")
        )
    try:
        return installed[name].load()
    except Exception as error:  # It is somebody else's code.
        message = f"the package that registers {name!r} cannot be loaded: {error!r}"
        raise InputError(Problem("", "", message)) from error


class Choice(Section):
    """A plug-in. Its other keys are its own options."""

    model_config = ConfigDict(extra="allow")

    kind: str
    """The name under which its package registers it."""


class Configurable:
    """What a penalty rule and a detector have in common."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Its options, and their defaults."""
    _group: ClassVar[str]
    _what: ClassVar[str]

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = {**self.defaults, **(options or {})}

    @classmethod
    def _chosen(cls, choice: Choice) -> Self:
        """Every agent or judge gets its own, so an instance that was passed is copied."""
        found, options = find(cls._group, choice.kind, cls._what), choice.model_extra or {}
        kind = found if isinstance(found, type) else type(found)
        if not issubclass(kind, cls):
            raise InputError(
                Problem("", "", f"{choice.kind!r} is no subclass of peerwatt.plugins.{cls.__name__}")
            )
        for name, value in options.items():
            if name not in kind.defaults:
                message = f"the {cls._what} {choice.kind!r} has no option {name!r}"
                raise InputError(Problem("", "", message, suggest(name, kind.defaults)))
            if type(kind.defaults[name]) in (int, float) and type(value) not in (int, float):
                raise InputError(Problem("", "", f"the option {name!r} must be a number, not {value!r}"))
        if found is kind:
            return kind(options)
        made: Self = deepcopy(found)
        made.options = {**getattr(made, "options", kind.defaults), **options}
        return made
