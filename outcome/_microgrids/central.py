"""The central reference: every party's problem in one mixed-integer conic programme."""

from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp

from peerwatt.agents._microgrids.brief import V_TO, Brief
from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.agents._microgrids.planner import Planner
from peerwatt.devices._model import value_of
from peerwatt.solvers._solution import SolverError

_TIGHTENINGS = 60


@dataclass(frozen=True)
class Central:
    costs: dict[str, dict[str, float]]
    """Of the best schedule found, by party and kind."""
    bound: float
    """No schedule costs less."""
    proven: bool
    """Whether the bound is within twice `commit_gap` of the schedule's cost."""
    exact: bool
    """Whether the conic relaxation was exact as it stood. If not, the bound is too low to judge by."""

    @property
    def cost(self) -> float:
        return sum(sum(costs.values()) for costs in self.costs.values())


def solve_centrally(briefs: Mapping[str, Brief]) -> Central:
    """Raises `Infeasible` if no schedule exists."""
    models = {name: PartyModel(brief) for name, brief in briefs.items()}
    planner = Planner(list(models.values()), _consistency(models))
    any_brief = next(iter(briefs.values()))
    settings, unit = any_brief.cascade, any_brief.money_unit
    bound = planner.commit(passes=settings.central_passes) * unit
    if planner.tighten(settings.tolerance):
        _make_exact(planner, settings.tolerance)
        planner.commit(passes=settings.central_passes)
        _make_exact(planner, settings.tolerance)
    planner.read()
    costs = {
        name: {kind: float(value_of(cost)) for kind, cost in model.assets.costs.items()}
        for name, model in models.items()
    }
    unproven = planner.program.objective(planner.x) - bound / unit
    return Central(costs, bound, unproven <= 2 * planner.gap_at(planner.x), exact=not planner.tightened)


def _make_exact(planner: Planner, tolerance: float) -> None:
    for _ in range(_TIGHTENINGS):
        before = planner.program.objective(planner.x)
        planner.solve()
        change = abs(planner.program.objective(planner.x) - before)
        if not planner.tighten(tolerance) and change <= 1e-5 * max(abs(before), 1):
            return
    raise SolverError("the conic relaxation could not be made exact")


def _consistency(models: Mapping[str, PartyModel]) -> list[cp.Constraint]:
    """Both ends' copies of each tie-line are equal. That of the far voltage follows from the other four."""
    copies = {
        (name, tie.peer): [variable[:, column] for variable, column in model.tie_values(number)]
        for name, model in models.items()
        for number, tie in enumerate(model.brief.ties)
    }
    return [
        own == copies[peer, name][row]
        for (name, peer), values in copies.items()
        for row, own in enumerate(values)
        if name < peer and row != V_TO
    ]
