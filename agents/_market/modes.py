"""An agent's search for the modes of its stores, chargers and meter.

It compares a few candidates, each by an exact solve: the relaxed plan rounded, and the stores' cheapest
courses. Branch and bound follows only where it can finish, or where nothing else has given a plan. Every
step has a budget of solves and none reads the clock, so a search repeats bit for bit.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from peerwatt.agents._market.courses import Courses, Outlook
from peerwatt.agents._market.exclusive import Values, all_powers, all_rounded
from peerwatt.agents._market.owner import OwnerModel
from peerwatt.devices._model import value_of
from peerwatt.protocol._program import Flags, Floats
from peerwatt.solvers._modes import Branching, Off, clashes
from peerwatt.solvers._qp import CompiledQP
from peerwatt.solvers._solution import Infeasible, Solution, SolverError

Relax: TypeAlias = Callable[[Off], Solution]
"""The best plan with these modes, and with the rule relaxed elsewhere."""
Found: TypeAlias = tuple[Solution, Off]

_DIVES = 8  # Solves in which to round what clashes. A longer dive seldom ends well.
_FEW = 6  # Clashes that are not worth an early choice.
_WORK, _LAST_RESORT = 60_000, 400
"""Branch and bound's solves times their variables, and its solves when no plan is known. More take time."""


class ModeSearch:
    def __init__(self, owner: OwnerModel, qp: CompiledQP, courses: Callable[[], Courses], kw: float) -> None:
        self._owner, self._qp, self._courses, self.at_once_kw = owner, qp, courses, 1e-5 * kw
        self._too_many = np.inf
        """The fewest clashes for which the search for a bound has not finished."""

    def clashing(self, x: Floats, off: Off = ()) -> Flags:
        return clashes(self._powers(x, off), self.at_once_kw)

    def mixed_kw(self, x: Floats, off: Off) -> float:
        """The most power on the lesser side of a pair. Beyond `at_once_kw` it is clashing."""
        return float(self._powers(x, off).min(axis=1).max()) if self._owner.exclusive else 0.0

    def needs_turns(self, x: Floats, off: Off) -> bool:
        clashing = np.split(self.clashing(x, off), len(pairs := self._owner.exclusive))
        return any(pair.takes_turns and own.sum() > _FEW for pair, own in zip(pairs, clashing, strict=True))

    def first(self, relax: Relax, outlook: Outlook, negligible: float) -> Found:
        """The best plan that it finds. Raises `Infeasible` only if it has shown that there is none."""
        relaxed = relax(()).required()
        best = self.rounded(relax, relaxed, ())
        for start in (relaxed, None):
            if best[0].cost > relaxed.cost + negligible and (start := start or best[0]).feasible:
                best = min(best, self._steered(relax, start.x, outlook, 0.0), key=_cost)
        tree = self._tree(relax, best)
        done = tree.search(self._nodes(relaxed) if best[0].feasible else _LAST_RESORT, negligible)
        if tree.best.feasible:
            return tree.best, tree.off
        if done:
            raise Infeasible("its stores and chargers have no modes that keep its limits")
        raise SolverError("the search found no modes for its stores and chargers within its budget")

    def better(self, relax: Relax, outlook: Outlook, x: Floats, off: Off, worth: float) -> Found | None:
        """A plan that gains so much on any with the modes `off`, which the plan `x` keeps."""
        relaxed, to_beat = relax(()).required(), relax(off).cost - worth
        if relaxed.cost >= to_beat:
            return None
        best = min(self._steered(relax, x, outlook, worth / 4), self.rounded(relax, relaxed, ()), key=_cost)
        tree = self._tree(relax, best)
        tree.search(self._nodes(relaxed), worth / 4)
        return (tree.best, tree.off) if tree.best.cost < to_beat else None

    def bound(self, relax: Relax, negligible: float) -> float:
        """No plan costs less, whatever its modes."""
        relaxed = relax(()).required()
        if 0 < (count := int(self.clashing(relaxed.x).sum())) < self._too_many:
            tree = self._tree(relax, (Solution.none(), ()))
            if tree.search(self._nodes(relaxed), negligible):
                return tree.best.cost
            self._too_many = count
        return relaxed.cost

    def _nodes(self, relaxed: Solution) -> int:
        """None where there are too many clashes for branch and bound to get far."""
        nodes, count = _WORK // len(relaxed.x), int(self.clashing(relaxed.x).sum())
        return nodes if 0 < count**2 <= nodes else 0

    def rounded(self, relax: Relax, plan: Solution, off: Off) -> Found:
        """Adds to `off` until nothing clashes. The plan is none if that fails."""
        with suppress(SolverError):
            for _ in range(_DIVES):
                if not plan.feasible or not (clashing := self.clashing(plan.x, off)).any():
                    return plan, off
                off += all_rounded(self._owner.exclusive, self.values(plan.x), clashing)
                plan = relax(off)
        return Solution.none(), off

    def values(self, x: Floats) -> Values:
        return lambda variable: x[self._qp.columns(variable)]

    def _steered(self, relax: Relax, x: Floats, outlook: Outlook, inertia: float) -> Found:
        value, devices = self.values(x), self._owner.devices
        for variable in (variable for model in devices.values() for variable in model.decisions.values()):
            variable.save_value(value(variable))
        kw = {name: value_of(model.p) for name, model in devices.items()}
        with suppress(SolverError):
            if (off := self._courses().modes(kw, value, outlook, inertia)) is not None:
                return self.rounded(relax, relax(off), off)
        return Solution.none(), ()

    def _tree(self, relax: Relax, best: Found) -> Branching:
        def powers(solution: Solution, off: Off) -> Floats:
            return self._powers(solution.x, off)

        return Branching(relax, powers, self.at_once_kw, lesser_first=True, best=best[0], off=best[1])

    def _powers(self, x: Floats, off: Off) -> Floats:
        """Of the pairs that are not held."""
        powers = all_powers(self._owner.exclusive, self.values(x))
        powers[np.array([pair for pair, _ in off], dtype=np.intp)] = 0
        return powers


def _cost(found: Found) -> float:
    return found[0].cost
