"""An agent's step in a round: its best answer to the prices on its links.

With agreed trade z, price λ and penalty ρ on each link, the agent would sell z + (λ − μ) / ρ there at its
marginal price μ. Summed over the links that is pull − softness · μ, with pull = Σ (z + λ/ρ) and
softness = Σ 1/ρ. So it minimises

    own cost + h · (sale − pull)² / (2 · softness) + h · Σ (ν · x + ρ · (x − target)² / 2)

over its devices alone, whatever the number of partners. The last term is the network manager's, for the
injection x in kW and in kvar.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.courses import Courses, Outlook
from peerwatt.agents._market.depth import Depth
from peerwatt.agents._market.exclusive import Meter, all_rounded
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.modes import ModeSearch, Relax
from peerwatt.agents._market.owner import owner_model
from peerwatt.agents._market.plan import Bound, LocalProblem, Plan, Prices
from peerwatt.agents._market.trader import TraderProblem
from peerwatt.devices._model import device_record
from peerwatt.protocol._market.trading import NetworkAnswer, Terms
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._modes import Off
from peerwatt.solvers._qp import CompiledQP
from peerwatt.solvers._solution import Infeasible, Solution, SolverError

_HOPE, _WARIER = 0.2, 0.6
"""The share of a typical agent's power for which it hopes that a price holds, and what each change of modes
leaves of that. More hope finds more gain, but may chase it in vain."""
_WORTH = 1e-5 / 96
"""Of a typical agent's money, for each interval: the least gain for which it changes modes. A change takes
rounds, whose work grows with the intervals."""
_SHARPER = 100
"""A store that mixes its modes by less than so many times the solver's accuracy is solved that much finer.
It is most likely rounding, which a cold market outlasts, but which holds up a warm one."""
_ROUGH = 3e6
"""Times the squared accuracy: how roughly an agent that takes turns solves while the market is far from rest.
Its problem is slow to solve exactly, but a rougher answer takes more rounds."""


class DeviceProblem:
    def __init__(
        self, agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms, size_kw: float
    ) -> None:
        self._owner = owner = owner_model(
            agent, grid, horizon, reactive=terms.reactive, metered=terms.metered
        )
        self._street = grid
        self._metered, self._peak_price, grid = terms.metered, agent.peak_price, agent.tariff(grid)
        self._hours, self._price_scale, self._size = horizon.hours, terms.price_scale, size_kw
        typical = min(size_kw, terms.power_scale) * terms.price_scale * horizon.hours
        self._negligible = 1e-6 * typical
        self._fixed = np.zeros((horizon.intervals, 2))
        self._steered: list[int] = []
        sale = cp.Variable(horizon.intervals)
        priced, ties = [sale], [sale == owner.sale]
        for column, injection in enumerate((owner.p, owner.q)):
            if not isinstance(injection, cp.Expression):
                self._fixed[:, column] = injection
                continue
            self._steered.append(column)
            priced.append(injection if isinstance(injection, cp.Variable) else cp.Variable(horizon.intervals))
            if priced[-1] is not injection:
                ties.append(priced[-1] == injection)
        self._qp = qp = CompiledQP(
            owner.cost,
            [*owner.constraints, *ties],
            priced,
            [sale, *(variable for pair in owner.exclusive for variable in pair.sides)],
            unit=size_kw,
            cost_unit=size_kw * terms.price_scale * horizon.hours,
        )
        self._priced = qp.columns(*priced)
        self._off: Off = ()
        self._mixing = False
        courses = cache(partial(Courses, agent, owner, grid, horizon))
        self._search, self._depth = ModeSearch(owner, qp, courses, size_kw), Depth(size_kw)
        self._worth = _WORTH * horizon.intervals * (typical * horizon.intervals)
        self._hope_kw, self._warm = _HOPE * min(size_kw, terms.power_scale), terms.warm
        self._takers: dict[tuple[bool, Off], Callable[[Floats], Solution]] = {}
        self._last_alone: tuple[bytes, float | None] = b"", None
        prices = (grid.buy_price, grid.sell_price) if grid else (0.0, 0.0)
        self._buy, self._sell = (spread(price, horizon.intervals) for price in prices)
        self._most_sale = np.full(horizon.intervals, np.inf)

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan:
        if self._mixing:
            accuracy = max(accuracy, _ROUGH * accuracy**2)
        try:
            if not links.partners:
                return self._solve_without_peers(network, accuracy)
            return self._solve(links.pull(), links.softness(), network, accuracy)
        except SolverError:
            if not self._off:
                raise
            self._cap(())  # Modes that were only just possible must not take it out of the market.
            return self.solve(links, network, accuracy)

    @property
    def has_modes(self) -> bool:
        return bool(self._off)

    def separate_modes(self) -> bool:
        """Chooses modes where the last plan did both. It keeps to them, so its problem is convex again."""
        before = self._off
        if not self._search.clashing(self._x, before).any():
            return False
        relax, outlook = self._look_out(remember=not before)
        plan, off = Solution.none(), before
        if before:
            plan, off = self._search.rounded(relax, Solution(self._x, 0.0, np.zeros(0)), before)
        if not plan.feasible:
            plan, off = self._search.first(relax, outlook, self._negligible)
            off = self._to_hold(plan, off, before)
        self._cap(off)
        return True

    def needs_turns(self) -> bool:
        return self._search.needs_turns(self._x, self._off)

    def better_modes(self) -> bool:
        relax, outlook = self._look_out(remember=True)
        try:
            found = self._search.better(relax, outlook, self._x, self._off, self._worth)
        except SolverError:
            return False
        if found:
            self._cap(self._to_hold(*found, self._off))
            self._hope_kw, self._worth = self._hope_kw * _WARIER, self._worth / _WARIER
        return found is not None

    def _look_out(self, *, remember: bool) -> tuple[Relax, Outlook]:
        """Its problem for any modes, in the market that it expects after the last round."""
        intervals, network, demand = len(self._buy), self._network, None
        if self._most_sale.any():
            price, street = self._marginal, self._street
            limits = price + np.array([[-1], [1]]) * self._price_scale
            if street:
                limits = np.sort(
                    [spread(x, intervals) for x in (street.sell_price, street.buy_price)], axis=0
                )
            demand = self._depth.demand(
                self._x[self._priced[:intervals]], price, limits, self._hope_kw, remember
            )
        outlook = Outlook(demand, network.price - network.penalty * network.target, network.penalty)
        linear, quadratic = (
            self._hours * np.concatenate([np.zeros(intervals), *part.T[self._steered]])
            for part in (outlook.price, outlook.penalty)
        )
        steps = (demand.edges, -self._hours * demand.prices) if demand else None
        solve = self._qp.against(linear, quadratic, steps)
        return lambda off: solve(*self._caps(off, self._most_sale)), outlook

    def _to_hold(self, plan: Solution, off: Off, before: Off) -> Off:
        """The plan's modes wherever the rounds would mix them. Elsewhere prices may still change them."""
        mixed = self._search.clashing(self._x)
        mixed[[pair for pair, _ in before]] = True
        tempted = np.zeros_like(mixed)
        tempted[[pair for pair, _ in off]] = True
        mixed &= ~tempted
        if isinstance(self._owner.exclusive[-1], Meter):
            margin = 0.01 * self._price_scale
            calm = (self._sell - margin < self._marginal) & (self._marginal < self._buy + margin)
            free = calm & (self._sell < self._buy) & ~self._search.clashing(self._x)[-len(calm) :]
            free[[at for pair, _ in before if (at := pair + len(calm) - len(mixed)) >= 0]] = False
            tempted[-len(calm) :] &= ~free
        rounded = all_rounded(self._owner.exclusive, self._search.values(plan.x), mixed)
        return tuple(one for one in off if tempted[one[0]]) + rounded

    def bound(self) -> Callable[[Prices], Bound]:
        return partial(self._bound, modes=self._off, peers=bool(self._most_sale.any()))

    def _bound(self, prices: Prices, modes: Off, *, peers: bool) -> Bound:
        hours, network = self._hours, prices.network
        # The sale is priced between the tariffs, where the retailer has no part, and the injection makes up.
        between = (self._buy + self._sell) / 2
        price = prices.own if peers else between
        between = price if self._metered else between
        linear, fixed = self._as_taker(between, network - np.outer(price - between, [1, 0]))

        def relax(off: Off) -> Solution:
            return self._taker(off, peers=peers)(linear)

        def cost(plan: Plan, trade: Floats) -> float:
            sale, p = trade.sum(axis=0), plan.injection[:, 0]
            own = plan.cost() + hours * float((network * plan.injection).sum() - price @ p)
            # With no retailer, what is left over counts against the plan whichever way it points.
            rates = np.where(sale > p, self._buy, self._sell) - price
            if self._metered:  # So does what the meter does not allow.
                allowed = np.clip(sale - p, -np.maximum(p, 0), np.maximum(-p, 0))
                return own + hours * float(rates @ allowed + np.abs(rates) @ np.abs(sale - p - allowed))
            return own + hours * float(np.abs(rates) @ np.abs(sale - p))

        least = any_modes = relax(modes).required().cost
        if modes:
            any_modes = min(self._search.bound(relax, self._negligible), least)
        return Bound(least + fixed, any_modes + fixed, self._alone_bound(network), cost)

    def most_sold(self, weights: Floats) -> float:
        linear, _ = self._as_taker(self._price_scale * weights, np.zeros_like(self._fixed))
        return -self._costless(linear).required().cost / (self._hours * self._price_scale)

    @cached_property
    def _costless(self) -> Callable[[Floats], Solution]:
        return self._qp.as_price_taker(*self._caps((), np.full(len(self._buy), np.inf)), own_costs=0.0)

    def _as_taker(self, sale_price: Floats, injection_price: Floats) -> tuple[Floats, float]:
        """The prices of the priced variables, and what the rest of the injection costs."""
        linear = self._hours * np.concatenate([-sale_price, *injection_price.T[self._steered]])
        return linear, self._hours * float((injection_price * self._fixed).sum())

    def _taker(self, off: Off, *, peers: bool = True) -> Callable[[Floats], Solution]:
        if (peers, off) in self._takers:
            return self._takers[peers, off]
        taker = self._qp.as_price_taker(*self._caps(off, np.full(len(self._buy), np.inf if peers else 0.0)))
        if off in ((), self._off):
            self._takers[peers, off] = taker
        return taker

    def _alone_bound(self, network_price: Floats) -> float | None:
        if self._last_alone[0] != network_price.tobytes():
            linear, fixed = self._as_taker(np.zeros_like(self._buy), network_price)
            found = self._taker((), peers=False)(linear)
            self._last_alone = network_price.tobytes(), found.cost + fixed if found.feasible else None
        return self._last_alone[1]

    def alone(self, network_price: Floats) -> Dispatch | None:
        network = NetworkAnswer.free(len(network_price))._replace(price=network_price)
        self._cap(())
        try:
            plan = self._solve_without_peers(network, 1e-7)
            if plan.possible:
                return plan.describe()
            return self._describe(self._search.first(*self._look_out(remember=False), self._negligible)[0].x)
        except Infeasible:
            return None

    def _solve_without_peers(self, network: NetworkAnswer, accuracy: float) -> Plan:
        if self._most_sale.any():
            self._most_sale = np.zeros_like(self._most_sale)
            self._cap(self._off)
        softness = np.full_like(self._most_sale, self._size / self._price_scale)
        return self._solve(self._most_sale, softness, network, accuracy)

    def _solve(self, pull: Floats, softness: Floats, network: NetworkAnswer, accuracy: float) -> Plan:
        steered = self._steered
        linear = (network.price - network.penalty * network.target).T[steered]
        gradient = self._hours * np.concatenate([-pull / softness, *linear])
        quadratic = self._hours * np.concatenate([1 / softness, *network.penalty.T[steered]])
        point = self._qp.solve(gradient, quadratic, accuracy).required().x
        mixed_kw = self._search.mixed_kw(point, self._off)
        is_slight = self._search.at_once_kw < mixed_kw < _SHARPER * accuracy * self._size
        if self._warm and is_slight and not self._mixing:
            point = self._qp.solve(gradient, quadratic, accuracy / _SHARPER).required().x
            mixed_kw = self._search.mixed_kw(point, self._off)
        self._x = point
        solution = point[self._priced].reshape(1 + len(steered), -1)
        injection = self._fixed.copy()
        injection[:, steered] = solution[1:].T
        retail_kw = solution[0] - injection[:, 0]

        def cost() -> float:
            retail = [point[self._qp.columns(variable)] for variable in self._owner.retail or ()]
            paid = self._buy @ retail[0] - self._sell @ retail[1] if retail else 0.0
            own = self._qp.own_cost(point) - self._hours * float(paid)
            if (peak := self._owner.peak) is not None:  # The solver holds it only roughly.
                own += self._peak_price * float(
                    max(-injection[:, 0].min(), 0) - point[self._qp.columns(peak)][0]
                )
            return own

        possible = mixed_kw <= self._search.at_once_kw
        marginal = (pull - solution[0]) / softness
        self._marginal, self._network = marginal, network
        self._mixing = self._mixing or (not possible and self.needs_turns())
        return Plan(marginal, injection, lambda: self._describe(point), cost, retail_kw, possible)

    def _cap(self, off: Off) -> None:
        self._off = off
        self._qp.cap(*self._caps(off, self._most_sale))

    def _caps(self, off: Off, most_sale: Floats) -> tuple[Floats, Floats]:
        intervals = len(most_sale)
        caps = np.full((len(self._owner.exclusive), 2, intervals), np.inf)
        for pair, side in off:
            caps[pair // intervals, side, pair % intervals] = 0
        return np.r_[most_sale, caps.ravel()], np.r_[-most_sale, np.full(caps.size, -np.inf)]

    def _describe(self, point: Floats) -> Dispatch:
        owner, devices = self._owner, {}
        for name, device in owner.devices.items():
            for variable in device.decisions.values():
                variable.value = point[self._qp.columns(variable)]
            devices[name] = device_record(device)
        grid = np.zeros(len(self._fixed))
        if owner.retail:
            grid = point[self._qp.columns(owner.retail[0])] - point[self._qp.columns(owner.retail[1])]
        return Dispatch(devices=devices, grid_kw=grid.tolist())


def local_problem(agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms) -> LocalProblem:
    if agent.trader:
        return TraderProblem(agent.trader, horizon, sells=agent.role == "producer")
    return DeviceProblem(agent, grid, horizon, terms, agent.size_kw() or terms.power_scale)
