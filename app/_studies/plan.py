"""What a sweep is to run. Scenarios are loaded here, where their files are."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeAlias

import cloudpickle

from peerwatt._api import PathLike, _settings
from peerwatt._run import RunOptions
from peerwatt._studies.grid import SEED, Point, faults_of, settings_of
from peerwatt._studies.point import Work
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._store import with_settings
from peerwatt.schema._errors import InputError, Problem

Case: TypeAlias = ScenarioBase | PathLike | Callable[..., ScenarioBase]


def packed(plugins: Mapping[str, Any] | None) -> bytes:
    """With the code of whatever another process could not import, such as a class in a notebook."""
    try:
        return bytes(cloudpickle.dumps(dict(plugins))) if plugins else b""
    except Exception as error:  # They are somebody else's objects.
        message = f"cannot be copied to another process ({error})"
        raise InputError(Problem("", "plugins", message, "Let them hold no open file or lock")) from None


@dataclass(frozen=True)
class Plan:
    case: Case
    points: Sequence[Point]
    options: RunOptions
    settings: Sequence[str]
    """As for `--set`. A point's own come after them."""
    no_network: bool
    no_supervisor: bool
    days: int | None
    verify: bool
    keep: bool
    plugins: bytes = b""
    """From `packed`."""

    def __post_init__(self) -> None:
        if self.days is not None and (not isinstance(self.days, Integral) or self.days < 1):
            raise InputError(Problem("", "--days", f"is {self.days!r}", "Give a whole number, 1 or more"))
        if taken := {"status", "reason"} & self.points[0].keys():
            raise InputError(Problem("--vary", min(taken), "is a column of the table", "Choose another name"))

    def work(self, point: Point) -> Work:
        seed, faults = point.get(SEED, self.options.seed), (*self.options.faults, *faults_of(point))
        days: Sequence[int | None] = [None] if self.days is None else range(self.days)
        scenarios = tuple(self._scenario(point, seed, day) for day in days)
        return Work(
            scenarios, replace(self.options, seed=seed, faults=faults), self.days, self.verify, self.plugins
        )

    def first_scenario(self) -> ScenarioBase:
        """If no point has one, the fault is in the sweep itself, and is raised."""
        first = None
        for point in self.points:
            try:
                return self.work(point).scenarios[0]
            except Exception as error:
                first = first or error
        assert first
        raise first

    def _scenario(self, point: Point, seed: int, day: int | None) -> ScenarioBase:
        case, own = self.case, settings_of(point)
        if callable(case):
            offered = {SEED: seed} | ({} if day is None else {"day": day})
            wanted = inspect.signature(case).parameters.keys() & offered.keys()
            case, own = case(**own | {key: offered[key] for key in wanted}), {}
        settings = [*self.settings, *_settings(own)]
        if isinstance(case, ScenarioBase):
            scenario = with_settings(case, settings)
        else:
            scenario = load_scenario(os.fspath(case), settings, day=day)
        scenario = scenario.without_manager() if self.no_network else scenario
        return scenario.without_supervisor() if self.no_supervisor else scenario
