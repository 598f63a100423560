"""An agent's step in a round: its best answer to the prices on its links.

With agreed trade z, price λ and penalty ρ on each link, the agent would sell z + (λ − μ) / ρ there at its
marginal price μ. Summed over the links that is pull − softness · μ, with pull = Σ (z + λ/ρ) and
softness = Σ 1/ρ. So it minimises

    own cost + h · (sale − pull)² / (2 · softness) + h · Σ (ν · x + ρ · (x − target)² / 2)

over its devices alone, whatever the number of partners. The last term is the network manager's, for the
injection x in kW and in kvar.
"""

from collections.abc import Callable
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.owner import owner_model
from peerwatt.agents._market.plan import Bound, LocalProblem, Plan, Prices
from peerwatt.agents._market.trader import TraderProblem
from peerwatt.devices._model import device_record
from peerwatt.protocol._market.trading import NetworkAnswer, Terms
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._modes import Branching, Off, clashes, lesser_sides
from peerwatt.solvers._qp import CompiledQP
from peerwatt.solvers._solution import Infeasible, Solution

_NODES, _BOUNDING_NODES = 600, 60
"""Branch and bound's limits, for a plan and for a proof. More find better modes and bounds, and take time."""
_STIFF, _SUPPLE, _DEEP, _STIFFENING = 10.0, 0.3, 0.02, 3.0
"""Slopes for `_with_depth`, and the last one's growth. Flatter finds more gain, but may chase itself."""


class DeviceProblem:
    def __init__(
        self, agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms, size_kw: float
    ) -> None:
        self._owner = owner = owner_model(
            agent, grid, horizon, reactive=terms.reactive, metered=terms.metered
        )
        self._metered, self._peak_price, grid = terms.metered, agent.peak_price, agent.tariff(grid)
        self._hours, self._price_scale, self._size = horizon.hours, terms.price_scale, size_kw
        self._at_once_kw, self._power_scale = 1e-5 * size_kw, terms.power_scale
        self._negligible = 1e-6 * min(size_kw, terms.power_scale) * terms.price_scale * horizon.hours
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
        self._slope = _DEEP
        self._takers: dict[tuple[bool, Off], Callable[[Floats], Solution]] = {}
        self._last_alone: tuple[bytes, float | None] = b"", None
        prices = (grid.buy_price, grid.sell_price) if grid else (0.0, 0.0)
        self._buy, self._sell = (spread(price, horizon.intervals) for price in prices)
        self._most_sale = np.full(horizon.intervals, np.inf)

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan:
        if not links.partners:
            return self._solve_without_peers(network, accuracy)
        return self._solve(links.pull(), links.softness(), network, accuracy)

    @property
    def has_modes(self) -> bool:
        return bool(self._off)

    def separate_modes(self) -> bool:
        """Chooses between charging and discharging where the last plan did both.

        The agent then keeps to those modes, so that its problem is convex again.
        """
        before = self._off
        if not (clashing := clashes(self._powers(self._x), self._at_once_kw)).any():
            return False
        relax = self._with_depth(_STIFF)
        tree, nodes = self._tree(lambda off: relax(before + off), before), _NODES
        while not tree.search(nodes, lambda cost: self._negligible) and not tree.best.feasible:
            nodes = 1
        tree.best.required("a store would have to charge and discharge at once")
        self._cap(self._modes_of(tree, before, clashing))
        return True

    def better_modes(self, worth: float) -> bool:
        """A meter gains only by taking turns to draw and to feed in, which changes its trades a lot.

        So there it first hopes for a deep market, and is warier after each change.
        """
        sought, judged = (self._slope, self._slope) if self._metered else (_STIFF, _SUPPLE)
        before, relax, judge = self._off, self._with_depth(sought), self._with_depth(judged)
        tree = self._tree(relax, ())
        tree.best = held = relax(before)
        tree.search(_NODES, lambda cost: worth * judged / sought)
        other = self._modes_of(tree, (), ~self._undecided(before))
        better = tree.best is not held and bool(judge(other).cost < judge(before).cost - worth)
        self._slope = min(self._slope * _STIFFENING, _STIFF) if better else self._slope
        self._cap(other if better else before)
        return better

    def _with_depth(self, slope: float) -> Callable[[Off], Solution]:
        """The last round's problem for any modes, if a typical agent's power moved prices by `slope` times.

        A price-taker would swap its modes for a difference in price that its own trades have made. At a stiff
        slope, the modes that it chooses still allow about the trades that it has.
        """
        quadratic = self._quadratic.copy()
        quadratic[: len(self._buy)] = self._hours * slope * self._price_scale / self._power_scale
        linear = self._linear + (self._quadratic - quadratic) * self._x[self._priced]

        def relax(off: Off) -> Solution:
            self._cap(off)
            return self._qp.solve(linear, quadratic, 1e-7)

        return relax

    def bound(self, prices: Prices) -> Callable[[], Bound]:
        return partial(self._bound, prices, self._off, peers=bool(self._most_sale.any()))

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
            tree = self._tree(relax, ())
            done = tree.search(_BOUNDING_NODES, lambda cost: self._negligible)
            any_modes = min((tree.best if done else relax(())).cost, least)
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

    def _powers(self, x: Floats) -> Floats:
        """[pairs, 2]"""
        own = (pair.powers(lambda variable: x[self._qp.columns(variable)]) for pair in self._owner.exclusive)
        return np.vstack([np.zeros((0, 2)), *own])

    def _tree(self, relax: Callable[[Off], Solution], before: Off) -> Branching:
        def powers(solution: Solution, off: Off) -> Floats:
            return np.asarray(self._powers(solution.x) * self._undecided(before + off)[:, None])

        return Branching(relax, powers, self._at_once_kw, lesser_first=True)

    def _modes_of(self, tree: Branching, before: Off, pairs: Flags) -> Off:
        """The best solution's, with a mode for each of these pairs."""
        off = before + tree.off
        return off + lesser_sides(self._powers(tree.best.x), pairs & self._undecided(off))

    def _undecided(self, off: Off) -> Flags:
        return ~np.isin(np.arange(len(self._owner.exclusive) * len(self._buy)), [pair for pair, _ in off])

    def alone(self, network_price: Floats) -> Dispatch | None:
        network = NetworkAnswer.free(len(network_price))._replace(price=network_price)
        self._cap(())
        try:
            plan = self._solve_without_peers(network, 1e-7)
            while self.separate_modes():
                plan = self._solve_without_peers(network, 1e-7)
        except Infeasible:
            return None
        return plan.describe()

    def _solve_without_peers(self, network: NetworkAnswer, accuracy: float) -> Plan:
        if self._most_sale.any():
            self._most_sale = np.zeros_like(self._most_sale)
            self._cap(self._off)
        softness = np.full_like(self._most_sale, self._size / self._price_scale)
        return self._solve(self._most_sale, softness, network, accuracy)

    def _solve(self, pull: Floats, softness: Floats, network: NetworkAnswer, accuracy: float) -> Plan:
        steered = self._steered
        linear = (network.price - network.penalty * network.target).T[steered]
        self._linear = self._hours * np.concatenate([-pull / softness, *linear])
        self._quadratic = self._hours * np.concatenate([1 / softness, *network.penalty.T[steered]])
        self._x = point = self._qp.solve(self._linear, self._quadratic, accuracy).required().x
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

        possible = not clashes(self._powers(point), self._at_once_kw).any()
        marginal = (pull - solution[0]) / softness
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
