"""An agent's decisions: its preliminary schedule, its offers, and what it does when one is accepted."""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents._phases.form import Form, devices_of
from peerwatt.agents._phases.outlook import Outlook, forecast, outlook_from, risk_weighted_cost
from peerwatt.agents._phases.window import Setting, Uncertain, Window
from peerwatt.devices._kinds import device_loc
from peerwatt.protocol._phases.messages import bonus
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._common import Grid
from peerwatt.scenario._phases.schema import PhaseAgent, Risk, price_scale
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Horizon, spread
from peerwatt.schema._wording import key_part
from peerwatt.solvers._solution import Infeasible, Solution

_TIE_BREAK_COST = 1e-4
"""Unbilled, for leaving the schedule, as a share of the price scale. More would distort offers."""
_DEVIATION_COST = 1e4
"""The same for a given schedule, which is left only where rounding makes it infeasible."""


class Planner:
    """All that follows from an agent's own data. It holds no state of the run."""

    def __init__(self, agent: PhaseAgent, horizon: Horizon, grid: Grid, risk: Risk) -> None:
        self.agent, self.horizon, self._grid, self._risk = agent, horizon, grid, risk
        self.form = Form(devices_of(agent, horizon), horizon.intervals)
        sold_kw = spread(agent.contract.sold_kw, horizon.intervals)
        self.setting = Setting(self.form, sold_kw, horizon.hours, price_scale(grid))
        self.forecast = forecast(grid, horizon)
        self.weight = risk.weight if agent.risk_weight is None else agent.risk_weight
        self.confidence = risk.confidence if agent.risk_confidence is None else agent.risk_confidence
        self._given = np.array([device.given_kw is not None for device in self.form.devices])

    def preliminary(self) -> Floats:
        """The plan that keeps the given schedules and is otherwise the cheapest against the tariff."""
        form = self.form
        start = form.idle()
        idle_kw = zip(form.devices, form.injections(start), strict=True)
        aim = np.array([kw if device.given_kw is None else device.given_kw for device, kw in idle_kw])
        try:
            window = Window(self.setting, start, range(form.intervals), self.forecast, aim_kw=aim)
            for columns in (window.raised, window.lowered):
                window.lp.set_costs(columns, np.where(self._given, _DEVIATION_COST, _TIE_BREAK_COST)[:, None])
            window.switch_off(self._against(aim))
            plan = window.plan(window.lp.solve())
        except Infeasible as error:
            problem = Problem(
                "", f"agent.{key_part(self.agent.id)}", "no schedule meets the limits of its devices"
            )
            raise InputError(problem) from error
        self._check_given(form.injections(plan), aim)
        return plan

    def _against(self, aim_kw: Floats) -> Indices:
        """Of each given store's charge and discharge, the one that its schedule does not use."""
        form = self.form
        columns = form.pairs[self._given[form.owner[form.pairs[:, 0]]]].ravel()
        delivers = np.bincount(form.power.col, form.power.data, form.size)[columns] > 0
        return np.asarray(columns[delivers != (aim_kw[form.owner[columns], form.interval[columns]] > 0)])

    def _check_given(self, reached_kw: Floats, aim_kw: Floats) -> None:
        problems = []
        for device, reached, aim in zip(self.form.devices, reached_kw, aim_kw, strict=True):
            miss = np.abs(reached - aim)
            if device.given_kw is not None and miss.max() > 1e-3 * max(1.0, np.abs(aim).max()):
                worst = int(miss.argmax())
                message = (
                    f"breaks the device's limits: the nearest schedule within them has "
                    f"{reached[worst]:.4g} kW in interval {worst}, not {aim[worst]:.4g}"
                )
                key = "agent.{}.{}.{}.scheduled_kw".format(key_part(self.agent.id), *device_loc(device.name))
                problems.append(Problem("", key, message, "It is an injection, so consumption is negative"))
        if problems:
            raise InputError(problems)

    def cheapest_with(self, plan: Floats, requests_kw: Floats, now: int = 0) -> Floats:
        """The cheapest plan that draws exactly this from each phase, and is as `plan` before `now`."""
        window = Window(self.setting, plan, range(now, self.form.intervals), self.forecast)
        change = (requests_kw - self.form.requests(plan))[now:]
        window.lp.set_bounds(window.change, change, change)
        _break_ties(window)
        return window.plan(window.lp.solve())

    def window_at(
        self,
        now: int,
        plan: Floats,
        preliminary: Floats,
        forward: Floats | None = None,
        *,
        neutral: bool = False,
    ) -> Window:
        """The problem of interval `now`. Risk is that of the cost beyond the preliminary schedule's."""
        uncertain = Uncertain(self._stop(now), preliminary, 0.0 if neutral else self.weight, self.confidence)
        return Window(self.setting, plan, range(now, now + 1), self.outlook(now), uncertain, forward=forward)

    def outlook(self, now: int) -> Outlook:
        return outlook_from(now, self._grid, self.horizon, self._risk)

    def firm_cost(self, now: int, plan: Floats, preliminary: Floats) -> float:
        """The risk-weighted cost of keeping to a plan whatever happens, beyond the preliminary schedule's."""
        form, outlook = self.form, self.outlook(now)
        factors = outlook.factors([device.kind for device in form.devices])

        def costs(one: Floats) -> Floats:
            exports = (factors * form.injections(one)).sum(axis=1) - self.setting.sold_kw
            own = form.linear @ one + form.quadratic @ one**2 / 2
            return np.asarray(own + outlook.retail_cost(exports, self.horizon.hours).sum(axis=1))

        extra = costs(plan) - costs(preliminary)
        return risk_weighted_cost(extra, outlook.probabilities, self.weight, self.confidence)

    def sees_to_the_end(self, now: int) -> bool:
        return self._stop(now) == self.form.intervals or not self.form.remembers.any()

    def risk_cost(self, window: Window, solution: Solution) -> float:
        return risk_weighted_cost(window.costs(solution), window.probabilities, self.weight, self.confidence)

    def extra_cost(
        self, now: int, plan: Floats, preliminary: Floats, scheduled_kw: Floats, forward: Floats
    ) -> float:
        """What doing as `plan` does in `now` adds to the risk-weighted cost of injecting `scheduled_kw`.

        With the present fixed, each scenario's best future does not depend on the attitude to risk. So this
        needs no CVaR in its programme, and checks the one that `Negotiation` solves.
        """
        window = self.window_at(now, plan, preliminary, forward, neutral=True)
        back = (scheduled_kw - self.form.injections(plan)[:, now])[:, None]
        costs = []
        for move in (0 * back, back):
            for columns, amount in ((window.raised, move), (window.lowered, -move)):
                window.lp.set_bounds(columns, np.maximum(amount, 0), np.maximum(amount, 0))
            costs.append(self.risk_cost(window, window.lp.solve()))
        return costs[0] - costs[1]

    def make_up(self, now: int, before: Floats, after: Floats, forward: Floats | None) -> Floats:
        """Reschedules the later intervals, at least cost by the forecast, once `now` has changed.

        A device with a given schedule only gives back what it took, and otherwise keeps that schedule.
        So does any device once the later intervals have been balanced at `forward` signals.
        """
        later = range(now + 1, self._stop(now))
        if not later:
            return after
        window = Window(self.setting, after, later, self.forecast, forward=forward)
        _break_ties(window)
        moved = (self.form.injections(after) - self.form.injections(before))[:, now] * self.form.remembers
        given = self._given | (forward is not None)
        held = np.r_[
            window.raised[given & (moved >= 0)].ravel(),
            window.lowered[given & (moved <= 0)].ravel(),
        ]
        window.lp.set_bounds(held, 0, 0)
        try:
            return window.plan(window.lp.solve())
        except Infeasible:
            window.lp.set_bounds(held, 0, np.inf)
            return window.plan(window.lp.solve())

    def _stop(self, now: int) -> int:
        """Without a device that has state, the future is the same whatever is done now."""
        lookahead = self._risk.lookahead if self.form.remembers.any() else 0
        return min(now + 1 + lookahead, self.form.intervals)


@dataclass(frozen=True)
class Commitment:
    plan: Floats
    gain: float
    """Bonus less the rise in risk-weighted cost."""


class Negotiation:
    """One interval, from the plan that the agent holds as it begins."""

    def __init__(
        self, planner: Planner, now: int, plan: Floats, preliminary: Floats, forward: Floats | None = None
    ) -> None:
        self._planner, self._now, self._plan, self._forward = planner, now, plan, forward
        self._window = window = planner.window_at(now, plan, preliminary, forward)
        _break_ties(window)
        moves = np.r_[window.raised, window.lowered]
        window.lp.set_bounds(moves, 0, 0)
        self._cost_of_keeping = planner.risk_cost(window, window.lp.solve())
        window.lp.set_bounds(moves, 0, np.inf)

    def offer(self, signal: Floats) -> Floats:
        """The most profitable change of request that goes against no phase's signal."""
        window = self._window
        lower, upper = np.where(signal > 0, 0, -np.inf), np.where(signal < 0, 0, np.inf)
        window.lp.set_bounds(window.change, lower, upper)
        window.lp.set_costs(window.change, -signal / self._planner.setting.price_scale)
        change = np.clip(window.lp.solve().x[window.change[0]], lower, upper)
        return np.where(np.abs(change) > 1e-7, change, 0.0)

    def commitment(self, signal: Floats, change_kw: Floats) -> Commitment | None:
        """None if the agent cannot make this change, or would lose by it."""
        planner, window = self._planner, self._window
        window.lp.set_bounds(window.change, change_kw, change_kw)
        try:
            solution = window.lp.solve()
            extra_cost = planner.risk_cost(window, solution) - self._cost_of_keeping
            gain = bonus(signal, change_kw, planner.horizon.hours) - extra_cost
            if gain < -1e-7 * planner.setting.price_scale * planner.horizon.hours:
                return None
            return Commitment(
                planner.make_up(self._now, self._plan, window.plan(solution), self._forward), gain
            )
        except Infeasible:
            return None


def _break_ties(window: Window) -> None:
    window.lp.set_costs(np.r_[window.raised, window.lowered], _TIE_BREAK_COST)
