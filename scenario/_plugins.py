"""Refuses, before a run, the devices from other packages that the solvers could not take.

This is no rule of the loader, since a stored scenario must open whatever is installed.
"""

from collections.abc import Iterator

from peerwatt.devices._custom import CustomDevice
from peerwatt.scenario._common import ScenarioBase
from peerwatt.schema._errors import InputError, Problem

_REMEDY = "The manual's page on plug-ins gives the rules for a device of your own"


def check_plugins(scenario: ScenarioBase) -> None:
    if problems := list(_problems(scenario)):
        raise InputError(problems)


def _problems(scenario: ScenarioBase) -> Iterator[Problem]:
    ids = {}
    for loc, section in scenario.sections():
        if loc and isinstance(loc[-1], int):
            ids[loc] = getattr(section, "id", loc[-1])
        if isinstance(section, CustomDevice):
            key = ".".join(str(ids.get(loc[: at + 1], part)) for at, part in enumerate(loc))
            try:
                faults = section.faults(scenario.horizon, cones=scenario.takes_cones)
            except InputError as error:
                yield from (Problem("", key, one.message, one.remedy) for one in error.problems)
            except Exception as error:  # It is somebody else's code.
                yield Problem("", key, f"the device {section.kind!r} raised {type(error).__name__}: {error}")
            else:
                yield from (Problem("", key, f"the device {section.kind!r} {one}", _REMEDY) for one in faults)
