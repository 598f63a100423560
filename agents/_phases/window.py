"""An agent's problem over a stretch of intervals: (3) of the paper, as a linear programme.

Its variables are differences from a plan, so that all outside the stretch stays as planned. It has two
stages. The *firm* intervals come first and have one decision for all scenarios. Each scenario then has
its own decisions in the rest. Money is in units of the price scale times the interval's length.
"""

from dataclasses import dataclass, field

import numpy as np

from peerwatt.agents._phases.form import Form
from peerwatt.agents._phases.outlook import Outlook
from peerwatt.protocol._program import Flags, Floats, Indices
from peerwatt.solvers._lp import LpBuilder
from peerwatt.solvers._solution import Solution

_FIRM_PIECES, _SCENARIO_PIECES = 128, 8
"""The chords that replace a quadratic cost. More are more exact, and slower to solve."""

_Terms = list[tuple[Indices, Floats]]


@dataclass(frozen=True)
class Setting:
    """What all of an agent's windows share."""

    form: Form
    sold_kw: Floats
    hours: float
    price_scale: float


@dataclass(frozen=True)
class Uncertain:
    """The second stage: its intervals, and the agent's attitude to its cost beyond the `reference` plan's."""

    stop: int
    reference: Floats
    weight: float
    confidence: float


@dataclass
class _Stage:
    intervals: range
    scenario: int
    place: Indices
    """Each column of the form's place in the programme, or −1 where it stays as planned."""
    cost: _Terms = field(default_factory=list)
    chords: _Terms = field(default_factory=list)
    """What stands in for the quadratic part of the cost."""


class Window:
    """`raised` and `lowered` [devices, firm intervals] are the columns by which injections leave `aim_kw`.

    `change` [firm intervals, phases] are those of the change in the agent's request.
    """

    def __init__(
        self,
        setting: Setting,
        plan: Floats,
        firm: range,
        outlook: Outlook,
        uncertain: Uncertain | None = None,
        aim_kw: Floats | None = None,
        forward: Floats | None = None,
    ) -> None:
        """`forward` [intervals, phases] are the signals at which a change of request is settled."""
        self._setting, self._plan, self._outlook = setting, plan, outlook
        self._form = form = setting.form
        self._unit = setting.price_scale * setting.hours
        self._injections = form.injections(plan)
        self._factors = outlook.factors([device.kind for device in form.devices])
        self._forward = np.zeros((form.intervals, 3)) if forward is None else forward
        self.probabilities = np.ones(1)
        """Of the scenarios in `costs`."""
        self._draft = LpBuilder()
        self._stop = uncertain.stop if uncertain else firm.stop
        self._take_limits(firm.start)

        self._firm = self._stage(firm, 0, np.full(form.size, -1), plan, _FIRM_PIECES)
        self._exclude(self._firm, np.full(form.intervals, True))
        for columns, costs in self._firm.cost + self._firm.chords:
            self._draft.charge(columns, costs)
        self._steer(self._injections if aim_kw is None else aim_kw)
        self._scenarios: list[tuple[_Terms, float]] = []
        if uncertain and uncertain.stop > firm.stop:
            self._add_scenarios(range(firm.stop, uncertain.stop), uncertain)
        self.lp = self._draft.finish()

    def plan(self, solution: Solution) -> Floats:
        """The plan with the solution's firm decisions."""
        place = self._firm.place
        plan = self._plan + np.where(place >= 0, solution.x[place], 0)
        return np.asarray(np.clip(plan, self._form.lower, self._form.upper))

    def costs(self, solution: Solution) -> Floats:
        """Each scenario's cost in money, up to a constant that is the same for all solutions."""
        squares = self._form.quadratic @ (self.plan(solution) ** 2 - self._plan**2) / 2
        firm = _value(self._firm.cost, solution) + squares / self._unit
        later = [_value(terms, solution) - reference for terms, reference in self._scenarios]
        return np.asarray(self._unit * (firm + np.array(later or [0.0])))

    def switch_off(self, columns: Indices) -> None:
        """Holds these firm columns of the form at zero."""
        self.lp.set_bounds(self._firm.place[columns], -self._plan[columns], -self._plan[columns])

    def _take_limits(self, start: int) -> None:
        """Gives each row to the last interval in the window that it touches."""
        form = self._form
        interval = form.interval[form.rows.col]
        inside = (start <= interval) & (interval < self._stop)
        self._row_interval = np.full(len(form.row_lower), -1)
        np.maximum.at(self._row_interval, form.rows.row[inside], interval[inside])
        self._row_bounds = form.room(self._plan)

    def _stage(
        self, intervals: range, scenario: int, earlier: Indices, anchor: Floats, pieces: int
    ) -> _Stage:
        form, plan = self._form, self._plan
        own = np.flatnonzero(_within(form.interval, intervals))
        stage = _Stage(intervals, scenario, earlier.copy())
        stage.place[own] = self._draft.columns((form.lower - plan)[own], (form.upper - plan)[own])
        stage.cost.append((stage.place[own], form.linear[own] / self._unit))
        form.add_limits(self._draft, stage.place, _within(self._row_interval, intervals), self._row_bounds)
        if (curved := own[form.quadratic[own] != 0]).size:
            self._add_chords(stage, curved, anchor, pieces)
        self._add_meter(stage)
        return stage

    def _exclude(self, stage: _Stage, where: Flags) -> None:
        """No store charges and discharges at once in these of the stage's intervals."""
        interval = self._form.interval[self._form.pairs[:, 0]]
        self._draft.exclude(
            stage.place[self._form.pairs[_within(interval, stage.intervals) & where[interval]]]
        )

    def _add_chords(self, stage: _Stage, curved: Indices, anchor: Floats, pieces: int) -> None:
        """Chords lie above the cost and meet it at the anchor, so leaving it never looks too cheap."""
        form, draft = self._form, self._draft
        lower, upper = form.lower[curved], form.upper[curved]
        even = lower[:, None] + np.outer(upper - lower, np.linspace(0, 1, pieces + 1))
        ends = np.sort(np.c_[even, np.clip(anchor[curved], lower, upper)], axis=1)
        chords = draft.columns(0, np.diff(ends, axis=1))
        rows = draft.rows(lower - self._plan[curved], lower - self._plan[curved])
        draft.add(rows, stage.place[curved], 1)
        draft.add(rows[:, None], chords, -1)
        slopes = form.quadratic[curved, None] * (ends[:, 1:] + ends[:, :-1]) / 2
        stage.chords.append((chords.ravel(), slopes.ravel() / self._unit))

    def _add_meter(self, stage: _Stage) -> None:
        """injections − sales to peers = exported − imported."""
        span, available = stage.intervals, self._factors[stage.scenario]
        planned = ((available * self._injections).sum(axis=0) - self._setting.sold_kw)[span]
        rows = self._draft.rows(-planned, -planned)
        device, interval, columns, values = self._form.power_entries(stage.place, span)
        self._draft.add(rows[interval - span.start], columns, values * available[device, interval])
        earned = (self._form.shares @ self._forward.T)[device, interval] / self._setting.price_scale
        stage.cost.append((columns, values * earned))
        for sign, prices in ((1, self._outlook.buy), (-1, self._outlook.sell)):
            flow = self._draft.columns(np.zeros(len(span)), np.inf)
            self._draft.add(rows, flow, sign)
            stage.cost.append((flow, sign * prices[stage.scenario, span] / self._setting.price_scale))

    def _steer(self, aim_kw: Floats) -> None:
        draft, span = self._draft, self._firm.intervals
        device, interval, columns, values = self._form.power_entries(self._firm.place, span)
        short = (aim_kw - self._injections)[:, span]
        rows = draft.rows(short, short)
        self.raised, self.lowered = (draft.columns(np.zeros(short.shape), np.inf) for _ in range(2))
        draft.add(rows[device, interval - span.start], columns, values)
        draft.add(rows, self.raised, -1)
        draft.add(rows, self.lowered, 1)

        self.change = draft.columns(np.full((len(span), 3), -np.inf), np.inf)
        rows = draft.rows(np.zeros((len(span), 3)), 0)
        draft.add(rows, self.change, 1)
        draft.add(rows[interval - span.start], columns[:, None], values[:, None] * self._form.shares[device])

    def _add_scenarios(self, later: range, uncertain: Uncertain) -> None:
        """(1 − β) · mean cost + β · (ξ + mean ψ / (1 − α)), with ψ ≥ cost − ξ and ψ ≥ 0."""
        draft, count, setting = self._draft, len(self._outlook.buy), self._setting
        self.probabilities = likely = self._outlook.probabilities
        threshold, excess = draft.columns([-np.inf], np.inf), draft.columns(np.zeros(count), np.inf)
        draft.charge(threshold, uncertain.weight)
        draft.charge(excess, uncertain.weight * likely / (1 - uncertain.confidence))
        injections = self._form.injections(uncertain.reference)
        exports = (self._factors * injections).sum(axis=1)
        references = self._outlook.retail_cost(exports - setting.sold_kw, setting.hours)[:, later].sum(axis=1)
        for scenario, reference in enumerate(references / self._unit):
            stage = self._stage(later, scenario, self._firm.place, uncertain.reference, _SCENARIO_PIECES)
            # Wasting energy pays only where selling it costs money. Elsewhere the relaxation is exact.
            self._exclude(stage, self._outlook.sell[scenario] < 0)
            row = draft.rows([-np.inf], reference)
            draft.add(row, [threshold[0], excess[scenario]], -1)
            for columns, costs in stage.cost + stage.chords:
                draft.add(row, columns, costs)
                draft.charge(columns, (1 - uncertain.weight) * likely[scenario] * costs)
            self._scenarios.append((stage.cost + stage.chords, reference))


def _within(values: Indices, span: range) -> Flags:
    return (span.start <= values) & (values < span.stop)


def _value(terms: _Terms, solution: Solution) -> float:
    return float(sum(costs @ solution.x[columns] for columns, costs in terms))
