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
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from peerwatt.agents._market.links import Links
from peerwatt.agents._market.modes import exclusive_caps, overlap
from peerwatt.agents._market.owner import owner_model
from peerwatt.agents._qp import CompiledQP, Infeasible
from peerwatt.devices._model import device_record
from peerwatt.protocol._market import NetworkAnswer, Terms
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon


@dataclass(frozen=True)
class Plan:
    marginal: Floats
    """[intervals], or [links, intervals] for an agent whose costs are per trade."""
    injection: Floats
    """[intervals, 2]: kW and kvar."""
    describe: Callable[[], dict[str, Any]]
    """The plan as plain data, for the agent's own output."""


class LocalProblem(Protocol):
    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan: ...

    def separate_modes(self) -> bool:
        """Forbids what the last plan did that no real device can. Says whether there was any such thing."""

    def alone(self, network_price: Floats) -> dict[str, Any] | None:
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
        self._qp = CompiledQP(
            owner.cost,
            [*owner.constraints, *ties],
            priced,
            [sale, *(variable for pair in owner.exclusive for variable in pair)],
            unit=size_kw,
            cost_unit=size_kw * terms.price_scale * horizon.hours,
        )
        self._caps = np.full((len(owner.exclusive), 2, horizon.intervals), np.inf)
        self._most_sale = np.full(horizon.intervals, np.inf)

    def solve(self, links: Links, network: NetworkAnswer, accuracy: float) -> Plan:
        if not links.partners:
            return self._solve_without_peers(network, accuracy)
        return self._solve(links.pull(), links.softness(), network, accuracy)

    def separate_modes(self) -> bool:
        """Chooses between charging and discharging as a price-taker would, at the last solve's prices."""
        pairs, tolerance = self._owner.exclusive, 1e-5 * self._size
        if not pairs or overlap(self._qp, pairs).max() <= tolerance:
            return False
        quadratic = np.minimum(self._quadratic, 0.01 * self._hours * self._price_scale / self._size)
        linear = self._linear + (self._quadratic - quadratic) * self._solution
        self._cap(exclusive_caps(self._qp, pairs, self._caps, self._cap, linear, quadratic, tolerance))
        return True

    def alone(self, network_price: Floats) -> dict[str, Any] | None:
        network = NetworkAnswer.free(len(network_price))._replace(price=network_price)
        self._cap(np.full_like(self._caps, np.inf))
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
            self._cap(self._caps)
        softness = np.full_like(self._most_sale, self._size / self._price_scale)
        return self._solve(self._most_sale, softness, network, accuracy)

    def _solve(self, pull: Floats, softness: Floats, network: NetworkAnswer, accuracy: float) -> Plan:
        steered = self._steered
        linear = (network.price - network.penalty * network.target).T[steered]
        self._linear = self._hours * np.concatenate([-pull / softness, *linear])
        self._quadratic = self._hours * np.concatenate([1 / softness, *network.penalty.T[steered]])
        self._solution = self._qp.solve(self._linear, self._quadratic, accuracy)
        solution = self._solution.reshape(1 + len(steered), -1)
        injection = self._fixed.copy()
        injection[:, steered] = solution[1:].T
        point = self._qp.point
        return Plan((pull - solution[0]) / softness, injection, lambda: self._describe(point))

    def _cap(self, caps: Floats) -> None:
        self._caps = caps
        self._qp.cap(
            np.r_[self._most_sale, caps.ravel()], np.r_[-self._most_sale, np.full(caps.size, -np.inf)]
        )

    def _describe(self, point: Floats) -> dict[str, Any]:
        owner, devices = self._owner, {}
        for name, device in owner.devices.items():
            for variable in device.decisions.values():
                variable.value = self._qp.value(variable, point)
            devices[name] = device_record(device)
        grid = np.zeros(len(self._fixed))
        if owner.retail:
            grid = self._qp.value(owner.retail[0], point) - self._qp.value(owner.retail[1], point)
        return {"devices": devices, "grid_kw": grid.tolist()}
