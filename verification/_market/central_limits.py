"""The feeder's AC limits and losses in the central problem, by successive linearisation.

Voltages and complex currents are linearised around the last solution with exact AC derivatives, and a
current's size is bounded by a cone. A fixed point meets the optimality conditions of the AC problem.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.feeder._branches import Branches
from peerwatt.netmanager._market.physics import Physics, Slopes
from peerwatt.netmanager._powerflow import Flow, PowerFlowError
from peerwatt.netmanager._sensitivity import Gradients, Sensitivity
from peerwatt.outcome._market.accounts import Account
from peerwatt.outcome._market.physics import loss_cost, point_name, wire_name, with_accounts
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.scales import power_scale
from peerwatt.scenario._market.schema import Agent, MarketFeeder, MarketScenario
from peerwatt.schema._values import spread

_VOLTAGE_SLACK, _LOADING_SLACK = 2e-6, 2e-5
_NEW_LIMITS = 12
"""At most this many buses and lines, the worst, join in each interval and pass."""


class CentralLimits:
    def __init__(
        self, scenario: MarketScenario, feeder: MarketFeeder, agents: Sequence[Agent], idle: Sequence[Account]
    ) -> None:
        self._feeder, self._kw = feeder, power_scale(scenario)
        self._physics = physics = Physics(feeder, intervals := scenario.horizon.intervals)
        self._bus = np.array([feeder.point(agent.bus, agent.phase) for agent in agents])
        outside = [feeder.point(account.agent.bus, account.agent.phase) for account in idle]
        points = physics.powered([*self._bus, *outside])
        self._power_flow, self._at = physics.judge, physics.steering(points)[1]
        self._column = np.searchsorted(points, self._bus)
        self._others = with_accounts(physics.background, feeder, idle)
        self._buses = np.zeros((intervals, 2 * len(feeder.points)), dtype=bool)
        """Each point's upper limit, and then each one's lower."""
        self._powered = np.tile(np.isin(np.arange(len(feeder.points)), points), 2)
        self._lines: Flags = np.zeros((intervals, 0), dtype=bool)
        self._point = self._move = np.zeros((2, len(agents), intervals))
        self.loosen()

    def loosen(self) -> None:
        """Makes moving all but free. It costs more after a pass that breaks a limit or undoes the last."""
        self._steadiness = 1e-4

    @property
    def binding(self) -> bool:
        """Whether any limit has ever been broken."""
        return bool(self._buses.any() or self._lines.any())

    @property
    def around(self) -> tuple[Floats, Flow]:
        """The injections [2, agents, intervals] of the last linearisation, and their power flow."""
        return self._point, self._flow

    def update(self, p_kw: Floats, q_kvar: Floats) -> bool:
        """Moves the linearisation to these injections [agents, intervals]. True if they hold in AC."""
        point, last_move = np.stack([p_kw, q_kvar]), self._move
        self._point, self._move = point, point - self._point
        self._flow, solved = self._nearest_flow()
        voltage, loading = np.abs(self._flow.voltage), np.abs(self._power_flow.bounded(self._flow))
        self._lines = self._lines if self._lines.size else np.zeros(loading.shape, dtype=bool)
        beyond = np.hstack([voltage - self._feeder.v_max_pu, self._feeder.v_min_pu - voltage])
        self._beyond = beyond = np.where(np.tile(self._power_flow.limited, 2), beyond, -1)
        holds = solved and beyond.max() <= _VOLTAGE_SLACK and loading.max(initial=0) <= 1 + _LOADING_SLACK
        if not holds:
            if self._feeder.by_phase:
                # Such feeders have a bus every few metres, whose rows are all but equal. Voltages peak
                # where power enters or leaves, so of the other points only the worst on each phase joins.
                _mark_worst(self._buses, np.where(self._powered, beyond, -np.inf), -_VOLTAGE_SLACK)
                for phase in range(3):
                    _mark_worst(self._buses[:, phase::4], beyond[:, phase::4], -_VOLTAGE_SLACK, 1)
            else:
                _mark_worst(self._buses, beyond, 0.003)
            _mark_worst(self._lines, loading - 1, 0.05)
        if not holds or np.vdot(self._move, last_move) < -np.vdot(last_move, last_move) / 2:
            self._steadiness = min(1.5 * self._steadiness, 1.0)
        return bool(holds)

    def model(
        self, p: cp.Expression, q: cp.Expression, excess: cp.Variable | None = None
    ) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """A small cost on moving, which vanishes at a fixed point, and the limits met so far.

        `excess`, one entry for each of `names()`, lets the limits give way.
        """
        if not self.binding:
            return 0.0, []
        moves = [cp.vec(x - at, order="F") for x, at in zip((p, q), self._point, strict=True)]
        points, gradients = len(self._feeder.points), self._gradients(self._at)

        def change(slopes: list[Floats]) -> cp.Expression:
            blocks = (sp.block_diag([s[:, axis, self._column] for s in slopes]) for axis in (0, 1))
            return sum(sp.csr_array(block) @ move for block, move in zip(blocks, moves, strict=True))

        # Like the variables, the rows are in kW.
        constraints, count, kw = [], int(self._buses.sum()), self._kw
        give = np.zeros(count + self._lines.sum()) if excess is None else excess
        if count:
            outwards = np.where(np.nonzero(self._buses)[1] < points, 1, -1)
            further = cp.multiply(outwards, change([g.voltage for g in gradients]))
            constraints.append(10 * kw * (self._beyond[self._buses] + further) <= give[:count])
        if self._lines.any():
            now = np.concatenate([g.current_now for g in gradients])
            real = now.real + change([g.current.real for g in gradients])
            imaginary = now.imag + change([g.current.imag for g in gradients])
            constraints.append(cp.SOC(kw + give[count:], kw * cp.vstack([real, imaginary]), axis=0))
        self._held = constraints
        return self._steadiness / kw**2 * sum(map(cp.sum_squares, moves)), constraints

    def _gradients(self, at: Slopes) -> list[Gradients]:
        return [
            at(voltage, np.flatnonzero(buses) % len(self._feeder.points), np.flatnonzero(lines))
            for voltage, buses, lines in zip(self._flow.voltage, self._buses, self._lines, strict=True)
        ]

    def shadow_prices(self) -> Floats:
        """[voltage and congestion, intervals, 2, points]: what a further kW or kvar adds to the objective."""
        points = len(self._feeder.points)
        prices = np.zeros((2, len(self._buses), 2, points))
        if not self.binding:
            return prices
        of_buses, of_lines = np.zeros(self._buses.shape), np.zeros(self._lines.shape, dtype=complex)
        if self._buses.any():
            of_buses[self._buses] = self._held[0].dual_value
        if self._lines.any():
            real, imaginary = np.reshape(self._held[-1].dual_value[1], (2, -1))
            of_lines[self._lines] = real - 1j * imaginary
        of_buses *= np.repeat([10.0, -10.0], points)
        for t, slopes in enumerate(self._gradients(self._physics.steering(np.arange(points))[1])):
            prices[0, t] = np.tensordot(of_buses[t, self._buses[t]], slopes.voltage, 1)
            prices[1, t] = -np.tensordot(of_lines[t, self._lines[t]], slopes.current, 1).real
        return prices * self._kw

    def names(self) -> list[str]:
        feeder, wires = self._feeder, self._flow.loading.shape[1]
        points = np.nonzero(self._buses)[1] % len(feeder.points)
        buses = [f"the voltage limit at {point_name(feeder, k)}" for k in points.tolist()]
        lines = [
            f"the rating of {wire_name(feeder, k)}"
            if k < wires
            else f"the limit on unbalance at bus {feeder.network.buses[k - wires].id}"
            for k in np.nonzero(self._lines)[1].tolist()
        ]
        intervals = np.r_[np.nonzero(self._buses)[0], np.nonzero(self._lines)[0]]
        return [f"{name} in interval {t}" for name, t in zip(buses + lines, intervals, strict=True)]

    def _nearest_flow(self) -> tuple[Flow, bool]:
        """Where the point has no power flow, it shrinks towards an empty feeder until it has."""
        for attempt in range(60):
            total = self._others.copy()
            np.add.at(total.transpose(2, 0, 1), self._bus, self._point.transpose(1, 0, 2))
            try:
                return self._power_flow.solve(*total), attempt == 0
            except PowerFlowError as error:
                self._point[:, :, list(error.intervals)] /= 2
        raise PowerFlowError((0,), "the load that no agent steers is more than the feeder can carry")


def _mark_worst(marked: np.ndarray, excess: Floats, near: float, most: int = _NEW_LIMITS) -> None:
    for row, values in zip(marked, excess, strict=True):
        worst = np.argsort(-np.where(row, -np.inf, values))[:most]
        row[worst[values[worst] > -near]] = True


class CentralLosses:
    """The cost of the feeder's AC losses in the central problem. It does not use the conic model.

    The losses are expanded around the last solution. The slope is the exact AC one, so a fixed point is
    optimal. The curvature, that of lossless flows on the radial feeder, only makes the passes converge fast.
    """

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

    def slopes(self) -> Floats:
        """[intervals, 2, buses]: of the losses' cost, by each kW and kvar."""
        assert self._around
        losses = np.array([self._sensitivity.at(voltage).loss for voltage in self._around[1].voltage])
        return np.asarray(losses * self._price[:, None, None])

    def model(self, p: cp.Expression, q: cp.Expression) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """The change in the losses' cost."""
        if self._around is None or not self._leaving.shape[1]:
            return 0.0, []
        (point, flow), branches = self._around, self._branches
        slopes = self.slopes()[:, :, self._bus]
        squared = np.abs(flow.voltage[:, branches.to_bus].T) ** 2
        curvature = np.outer(branches.impedance.real / branches.base_kva, self._price) / squared
        cost, constraints = 0.0, []
        for injection, at, slope in zip((p, q), point, slopes.transpose(1, 2, 0), strict=True):
            carried = cp.Variable(curvature.shape)
            constraints.append(self._leaving @ carried == self._wired @ (injection - at))
            cost += cp.sum(cp.multiply(slope, injection - at))
            cost += cp.sum(cp.multiply(curvature, cp.square(carried)))
        return cost, constraints
