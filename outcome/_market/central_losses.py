"""The cost of the feeder's AC losses in the central problem. It does not use the conic model.

The losses are expanded around the last solution. The slope is the exact AC one, so a fixed point is optimal.
The curvature, that of lossless flows on the radial feeder, only makes the passes converge fast.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.netmanager._powerflow import Flow
from peerwatt.netmanager._sensitivity import Sensitivity
from peerwatt.outcome._market.physics import loss_cost
from peerwatt.protocol._program import Floats
from peerwatt.scenario._branches import Branches
from peerwatt.scenario._market.schema import Agent, MarketFeeder, MarketScenario
from peerwatt.schema._values import spread


class CentralLosses:
    def __init__(self, scenario: MarketScenario, feeder: MarketFeeder, agents: Sequence[Agent]) -> None:
        self._scenario, self._sensitivity = scenario, Sensitivity(feeder.network)
        self._price = scenario.horizon.hours * spread(scenario.loss_price or 0.0, scenario.horizon.intervals)
        self._bus = np.array([feeder.network.index[str(agent.bus)] for agent in agents])
        self._branches = branches = Branches(feeder.network)
        others = np.arange(branches.bus_count) != branches.slack
        self._leaving = sp.csr_array(branches.ends(1.0, -1.0).T)[others]
        self._wired = sp.csr_array(np.eye(branches.bus_count)[others][:, self._bus])
        self._around: tuple[Floats, Flow] | None = None

    def update(self, point: Floats, flow: Flow) -> float:
        """Moves the expansion to `point` [2, agents, intervals] with its flow. Returns the cost there."""
        self._around = point, flow
        return loss_cost(self._scenario, flow)

    def model(self, p: cp.Expression, q: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """The change in the losses' cost."""
        if self._around is None or not self._leaving.shape[1]:
            return 0.0, []
        (point, flow), branches = self._around, self._branches
        slopes = np.array([self._sensitivity.at(voltage).loss[:, self._bus] for voltage in flow.voltage])
        squared = np.abs(flow.voltage[:, branches.to_bus].T) ** 2
        curvature = np.outer(branches.impedance.real / branches.base_kva, self._price) / squared
        cost, constraints = 0.0, []
        for injection, at, slope in zip((p, q), point, slopes.transpose(1, 2, 0), strict=True):
            carried = cp.Variable(curvature.shape)
            constraints.append(self._leaving @ carried == self._wired @ (injection - at))
            cost += cp.sum(cp.multiply(slope * self._price, injection - at))
            cost += cp.sum(cp.multiply(curvature, cp.square(carried)))
        return cost, constraints
