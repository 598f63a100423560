"""An agent's step in a round: its best answer to the prices on its links.

With agreed trade z, price λ and penalty ρ on each link, the agent would sell z + (λ − μ) / ρ there at its
marginal price μ. Summed over the links that is pull − softness · μ, with pull = Σ (z + λ/ρ) and
softness = Σ 1/ρ. So it minimises

    own cost + h · (sale − pull)² / (2 · softness) + h · Σ (ν · x + ρ · (x − target)² / 2)

over its devices alone, whatever the number of partners. The last term is the network manager's, for the
injection x in kW and in kvar.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.brief import Dispatch
from peerwatt.agents._market.links import Links
from peerwatt.agents._market.owner import owner_model
from peerwatt.devices._model import device_record
from peerwatt.protocol._market.trading import NetworkAnswer, Terms
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon
from peerwatt.solvers._modes import Branching, Off, clashes, lesser_sides
from peerwatt.solvers._qp import CompiledQP
from peerwatt.solvers._solution import Infeasible, Solution

_NODES = 600


@dataclass(frozen=True)
class Plan:
    marginal: Floats
    """[intervals], or [links, intervals] for an agent whose costs are per trade."""
    injection: Floats
    """[intervals, 2]: kW and kvar."""
    describe: Callable[[], Dispatch]
    """The plan in full, for the agent's own output."""


class LocalProblem(Protocol):
    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan: ...

    def separate_modes(self) -> bool:
        """Forbids what the last plan did that no real device can. Says whether there was any such thing."""

    def alone(self, network_price: Floats) -> Dispatch | None:
        """The best plan with no peers at these network prices, if there is one. No solve may follow."""


class DeviceProblem:
    def __init__(
        self, agent: Agent, grid: Grid | None, horizon: Horizon, terms: Terms, size_kw: float
    ) -> None:
        self._owner = owner = owner_model(agent, grid, horizon, reactive=terms.reactive)
        self._hours, self._price_scale, self._size = horizon.hours, terms.price_scale, size_kw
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
            [sale, *(variable for pair in owner.exclusive for variable in pair)],
            unit=size_kw,
            cost_unit=size_kw * terms.price_scale * horizon.hours,
        )
        self._priced = qp.columns(*priced)
        self._pairs = np.column_stack(
            [qp.columns(*(pair[side] for pair in owner.exclusive)) for side in (0, 1)]
        )
        self._off: Off = ()
        self._most_sale = np.full(horizon.intervals, np.inf)

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan:
        if not links.partners:
            return self._solve_without_peers(network, accuracy)
        return self._solve(links.pull(), links.softness(), network, accuracy)

    def separate_modes(self) -> bool:
        """Chooses between charging and discharging as a price-taker would, at the last solve's prices.

        The agent then keeps to those modes, so that its problem is convex again.
        """
        tolerance, before = 1e-5 * self._size, self._off
        if not (clashing := clashes(self._x[self._pairs], tolerance)).any():
            return False
        quadratic = np.minimum(self._quadratic, 0.01 * self._hours * self._price_scale / self._size)
        linear = self._linear + (self._quadratic - quadratic) * self._x[self._priced]

        def relax(off: Off) -> Solution:
            self._cap(before + off)
            return self._qp.solve(linear, quadratic, 1e-6)

        def undecided(off: Off) -> Flags:
            return ~np.isin(np.arange(len(self._pairs)), [pair for pair, _ in before + off])

        def powers(solution: Solution, off: Off) -> Floats:
            return solution.x[self._pairs] * undecided(off)[:, None]

        tree, nodes = Branching(relax, powers, tolerance, lesser_first=True), _NODES
        while not tree.search(nodes, lambda cost: 1e-6 * abs(cost)) and not tree.best.feasible:
            nodes = 1
        best = tree.best.required("a store would have to charge and discharge at once")
        self._cap(before + tree.off + lesser_sides(best.x[self._pairs], clashing & undecided(tree.off)))
        return True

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
        return Plan((pull - solution[0]) / softness, injection, lambda: self._describe(point))

    def _cap(self, off: Off) -> None:
        self._off, intervals = off, len(self._most_sale)
        caps = np.full((len(self._owner.exclusive), 2, intervals), np.inf)
        for pair, side in off:
            caps[pair // intervals, side, pair % intervals] = 0
        self._qp.cap(
            np.r_[self._most_sale, caps.ravel()], np.r_[-self._most_sale, np.full(caps.size, -np.inf)]
        )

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
