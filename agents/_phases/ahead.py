"""An agent's offers in the forward stage: one plan for all remaining intervals, whatever the scenario.

It minimises its risk-weighted cost − signals · Δ + Σ stiffness · (Δ − target)² / 2 over its change of request
Δ. Columns are differences from its present plan, and money is in price scales times the interval's length.
"""

import numpy as np

from peerwatt.agents._phases.planner import Commitment, Planner
from peerwatt.protocol._phases.messages import Lead
from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers._lp import LpBuilder
from peerwatt.solvers._separable import SeparableProgramme
from peerwatt.solvers._solution import Infeasible

_IDLE = 1e-5
"""A store that moves less than this share of the agent's size is at rest."""


class Ahead:
    def __init__(self, planner: Planner, now: int, plan: Floats, preliminary: Floats) -> None:
        self._planner, self._now, self._plan, self._preliminary = planner, now, plan, preliminary
        form, draft = planner.form, LpBuilder()
        self._unit = planner.setting.price_scale * planner.horizon.hours
        self._own = own = np.flatnonzero(form.interval >= now)
        self._place = np.full(form.size, -1)
        self._place[own] = draft.columns((form.lower - plan)[own], (form.upper - plan)[own])
        draft.charge(self._place[own], (form.linear + form.quadratic * plan)[own] / self._unit)
        touched = np.isin(np.arange(len(form.row_lower)), form.rows.row[self._place[form.rows.col] >= 0])
        form.add_limits(draft, self._place, touched, form.room(plan))
        device, interval, columns, values = form.power_entries(self._place, range(now, form.intervals))
        self._power = device, interval - now, columns, values
        self._change = self._add_change(draft)
        self._add_scenarios(draft)
        self._matrix, self._cost, self._bounds, self._row_bounds = draft.arrays()
        self._squares = np.zeros(draft.width)
        self._squares[self._place[own]] = form.quadratic[own] / self._unit
        widths = np.nan_to_num(form.upper - form.lower, posinf=0)
        self._size = max(float(widths.max(initial=0)), float(np.abs(plan).max(initial=0)), 1e-9)
        self._relaxed = self._programme = self._without(np.zeros(0, np.intp))
        self._last = plan
        self._firm: list[Floats] = []
        """The plans behind its offers since they became firm."""

    def offer(self, lead: Lead) -> Floats:
        """[remaining intervals, phases]. For firm offers each store keeps its modes, so they can be mixed."""
        if not lead.firm:
            self._programme, self._firm = self._relaxed, []
        elif not self._firm:
            self._programme = self._without(self._unused(self._last, lead.signals))
        try:
            self._last = self._solve(lead)
        except Infeasible:
            self._programme = self._without(self._unused(self._plan, lead.signals))
            self._last = self._solve(lead)
        if lead.firm:
            self._firm.append(self._last)
        return self._change_to(self._last)

    def commitment(self, weights: Floats, signals: Floats, uplift: float) -> Commitment | None:
        """To this mix of its firm offers. None if it would lose by it."""
        if len(weights) != len(self._firm) or (weights < 0).any() or abs(weights.sum() - 1) > 1e-9:
            return None
        planner = self._planner
        plan = self._plan + (weights[:, None] * (np.array(self._firm) - self._plan)).sum(axis=0)
        plan = np.clip(plan, planner.form.lower, planner.form.upper)
        before, after = (planner.firm_cost(self._now, one, self._preliminary) for one in (self._plan, plan))
        gain = (
            planner.horizon.hours * (float((signals * self._change_to(plan)).sum()) + uplift) - after + before
        )
        return Commitment(plan, gain) if gain >= -1e-6 * self._size * self._unit else None

    def _change_to(self, plan: Floats) -> Floats:
        form = self._planner.form
        return (form.requests(plan) - form.requests(self._plan))[self._now :]

    def _solve(self, lead: Lead) -> Floats:
        form, scale, moved = self._planner.form, self._planner.setting.price_scale, self._change >= 0
        cost, squares = self._cost.copy(), self._squares.copy()
        cost[self._change[moved]] -= (lead.signals + lead.stiffness * lead.target_kw)[moved] / scale
        squares[self._change[moved]] = lead.stiffness[moved] / scale
        plan = self._plan.copy()
        plan[self._own] += self._programme.solve(cost, squares).required().x[self._place[self._own]]
        return np.asarray(np.clip(plan, form.lower, form.upper))

    def _unused(self, plan: Floats, signals: Floats) -> Indices:
        """Each store's lesser side. At rest, the one that its schedule, or else the signal, does not use."""
        form = self._planner.form
        pairs = form.pairs[form.interval[form.pairs[:, 0]] >= self._now]
        signal = (form.shares @ signals.T)[form.owner[pairs[:, 0]], form.interval[pairs[:, 0]] - self._now]
        delivers = np.bincount(form.power.col, form.power.data, form.size)[pairs[:, 0]] > 0
        first = delivers == (signal < 0)
        for one in (self._plan, plan):
            lead = one[pairs[:, 0]] - one[pairs[:, 1]]
            first = np.where(np.abs(lead) > _IDLE * self._size, lead > 0, first)
        return np.where(first, pairs[:, 1], pairs[:, 0])

    def _without(self, off: Indices) -> SeparableProgramme:
        bounds = self._bounds.copy()
        bounds[1, self._place[off]] = bounds[0, self._place[off]]
        return SeparableProgramme(self._matrix, bounds, self._row_bounds, self._size)

    def _add_change(self, draft: LpBuilder) -> Indices:
        """[remaining intervals, phases]: its columns, or −1 on a phase where nothing can move."""
        form, (device, interval, columns, values) = self._planner.form, self._power
        change = np.full((form.intervals - self._now, 3), -1)
        for phase in np.flatnonzero(form.shares[device].any(axis=0)):
            change[:, phase] = draft.columns(np.full(len(change), -np.inf), np.inf)
            rows = draft.rows(np.zeros(len(change)), 0)
            draft.add(rows, change[:, phase], 1)
            draft.add(rows[interval], columns, values * form.shares[device, phase])
        return change

    def _add_scenarios(self, draft: LpBuilder) -> None:
        """The retailer charges (buy − sell) · imported − sell · exported, and CVaR is as in a `Window`."""
        planner, later = self._planner, slice(self._now, None)
        device, interval, columns, values = self._power
        form, outlook, setting = planner.form, planner.outlook(self._now), planner.setting
        factors = outlook.factors([one.kind for one in form.devices])
        exports, preliminary = (
            (factors * form.injections(one)).sum(axis=1) - setting.sold_kw
            for one in (self._plan, self._preliminary)
        )
        references = outlook.retail_cost(preliminary, setting.hours)[:, later].sum(axis=1) / self._unit
        margins, sells = (
            prices[:, later] / setting.price_scale for prices in (outlook.buy - outlook.sell, outlook.sell)
        )
        alike = np.ptp(np.c_[margins, sells, exports, factors.reshape(len(factors), -1)], axis=0).max() == 0
        likely, weight = (np.ones(1), 0.0) if alike else (outlook.probabilities, planner.weight)
        if weight:
            threshold, excess = draft.columns([-np.inf], np.inf), draft.columns(np.zeros(len(likely)), np.inf)
            draft.charge(np.r_[threshold, excess], weight * np.r_[1, likely / (1 - planner.confidence)])
        imports: dict[bytes, Indices] = {}
        for scenario, probability in enumerate(likely):
            export, moves = exports[scenario, later], values * factors[scenario, device, interval + self._now]
            if (imported := imports.get(key := export.tobytes() + moves.tobytes())) is None:
                imports[key] = imported = draft.columns(np.zeros(len(export)), np.inf)
                rows = draft.rows(-export, np.inf)
                draft.add(rows, imported, 1)
                draft.add(rows[interval], columns, moves)
            terms = (
                np.r_[imported, columns],
                np.r_[margins[scenario] + 1e-9, -sells[scenario, interval] * moves],
            )
            draft.charge(terms[0], (1 - weight) * probability * terms[1])
            if weight:
                row = draft.rows([-np.inf], references[scenario] + sells[scenario] @ export)
                draft.add(row, [threshold[0], excess[scenario]], -1)
                draft.add(row, *terms)
