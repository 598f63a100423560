"""The nearest injections that the conic branch-flow model can carry, with its losses at their price.

Intervals do not interact, so one interval's problem is compiled once and Clarabel only gets new numbers.

The relaxation can meet an upper voltage limit, or a rating under reverse flow, by losses that no line has.
Where it does, the gap in each cone is charged for, linearised at the last flows, until the gap closes. That
charge vanishes at a fixed point, which then meets the optimality conditions of the AC problem.
"""

from dataclasses import dataclass

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from peerwatt.netmanager._conic import BranchFlow
from peerwatt.netmanager._market.physics import Physics
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.netmanager._market.projection import LinearProjection
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.schema import MarketFeeder
from peerwatt.solvers import _clarabel
from peerwatt.solvers._compile import compile_conic
from peerwatt.solvers._solution import SolverError

_EXACT = 1e-5
"""Phantom power below this share of the base counts as none."""
_TIGHTENINGS = 4  # In one round. More make each round slower, and fewer rounds inexact.
_PRICED = 1e-6  # A smaller dual is the solver's rounding.


@dataclass(frozen=True)
class _Priced:
    price: Floats
    """[2, buses]"""
    voltage_dual: Floats
    """Of each limited bus's squared voltage: positive at the upper limit."""
    current_dual: Floats
    """Of each rated line's squared loading."""
    flows: Floats
    """[4, lines]: P, Q, ℓ and the sending end's squared voltage."""


class _Programme:
    """One interval, per unit of `base_kva` and the price scale.

    The injections are wanted − √softness · y at a cost of ‖y‖² / 2, which also serves where softness is 0.
    """

    def __init__(self, section: MarketFeeder, base_kva: float) -> None:
        buses = len(section.network.buses)
        x = cp.Variable((1, 2 * buses))
        self.model = model = BranchFlow(
            section.network,
            base_kva * x[:, :buses],
            base_kva * x[:, buses:],
            v_min_pu=section.v_min_pu,
            v_max_pu=section.v_max_pu,
            base_kva=base_kva,
        )
        problem = compile_conic(cp.sum(model.loss_kw) / base_kva, model.constraints)
        self._x, self._v, self._p, self._q, self._i2 = map(
            problem.columns, (x, model.v, model.p, model.q, model.i2)
        )
        self._rows, self._limits, self._loss = sp.csc_array(problem.rows), problem.limits, problem.gradient
        self._by_injection = self._rows[:, self._x]
        self._column_of_entry = np.repeat(np.arange(len(self._loss)), np.diff(self._rows.indptr))
        self._inequalities = slice(problem.equalities, problem.linear)
        self._bounds = sp.csr_array(self._rows[self._inequalities].T)
        self._sending = model.branches.ends(1 / model.branches.tap**2, 0.0)
        self._size = np.abs(model.branches.impedance) * ~model.branches.ideal

        settings = _clarabel.settings(presolve_enable=False, input_sparse_dropzeros=False)
        cones = _clarabel.cones(problem.equalities, problem.linear - problem.equalities, problem.cones)
        hessian = sp.csc_array((np.ones(x.size), (self._x, self._x)), shape=(len(self._loss),) * 2)
        self._solver = clarabel.DefaultSolver(hessian, self._loss, self._rows, self._limits, cones, settings)

    def solve(
        self, wanted: Floats, softness: Floats, loss_price: float, charge: float, around: Floats | None
    ) -> _Priced:
        scale, cost = np.ones(len(self._loss)), loss_price * self._loss
        scale[self._x] = -np.sqrt(softness.ravel())
        if charge and around is not None:
            cost += charge * self._gap_slopes(around)
        rows, limits = self._rows.copy(), self._limits - self._by_injection @ wanted.ravel()
        rows.data *= scale[self._column_of_entry]
        self._solver.update(q=cost, A=rows.data, b=limits)
        try:
            found = _clarabel.run(self._solver, rows, limits).required("the conic model has no solution")
        except SolverError as error:
            raise PowerFlowError((0,), str(error)) from None
        point, duals = found.x, found.duals
        pressure = self._bounds @ duals[self._inequalities]
        rated = self.model.rated_lines
        return _Priced(
            (duals @ self._by_injection).reshape(2, -1),
            pressure[self._v][self.model.limited_buses],
            pressure[self._i2][rated] * self.model.branches.rating[rated] ** 2,
            np.array([point[self._p], point[self._q], point[self._i2], self._sending @ point[self._v]]),
        )

    def phantom(self, solution: _Priced) -> float:
        p, q, i2, w = solution.flows
        return float(self._size @ np.maximum(i2 - (p * p + q * q) / w, 0))

    def _gap_slopes(self, flows: Floats) -> Floats:
        """Of Σ |z| · (ℓ − (P² + Q²) / w)."""
        (p, q, _, w), slopes = flows, np.zeros(len(self._loss))
        slopes[self._i2] = self._size
        slopes[self._p], slopes[self._q] = -2 * self._size * p / w, -2 * self._size * q / w
        slopes[self._v] = (self._size * (p * p + q * q) / w**2) @ self._sending
        return slopes


class ConicProjection:
    """Arrays of injections are [intervals, 2, buses]: the agents' kW, then their kvar."""

    searching = False

    def __init__(self, section: MarketFeeder, loss_price: Floats, terms: Terms, agents: int) -> None:
        network, intervals = section.network, terms.intervals
        physics = Physics(section, intervals)
        self._background = physics.by_interval
        self._kva = max(terms.power_scale * agents**0.5, float(np.abs(self._background).sum(axis=2).max()))
        self._price_scale, self._loss_price = terms.price_scale, loss_price / terms.price_scale
        self._programme = _Programme(section, self._kva)
        self._power_flow, self._sensitivity = physics.judge, physics.sensitivity
        self.points, self.prices = np.arange(len(network.buses)), BusPrices.zeros(self._background.shape)
        self.excess = LinearProjection(section, intervals, self.points).excess
        self._charge = np.zeros(intervals)
        self._flows: list[Floats | None] = [None] * intervals

    def project(self, wanted: Floats, softness: Floats) -> None:
        """Finds the prices ν for which wanted − softness · ν is the best point within the limits."""
        self._asked = (wanted + self._background) / self._kva, softness * self._price_scale / self._kva
        solutions = [self._solve_exactly(interval) for interval in range(len(wanted))]
        total = self._price_scale * np.array([solution.price for solution in solutions])
        prices = BusPrices.zeros(wanted.shape)
        for interval, point in enumerate(wanted + self._background - softness * total):
            self._split(interval, solutions[interval], point, prices)
        self.prices = BusPrices(prices.voltage, prices.congestion, total - prices.total)

    def bus_prices(self) -> BusPrices:
        return self.prices

    def loss_cost(self, injections: Floats) -> float:
        flow, _ = self._power_flow.nearest(injections.copy(), self._background)
        return self._price_scale * float(self._loss_price @ flow.loss_kw)

    def inexact(self) -> list[int]:
        """The intervals in which the relaxation, left to itself, would now invent losses."""
        tightened = np.flatnonzero(self._charge).tolist()
        return [at for at in tightened if self._programme.phantom(self._solve(at, 0.0)) > _EXACT]

    def _solve(self, interval: int, charge: float) -> _Priced:
        wanted, softness = (each[interval] for each in self._asked)
        loss_price = float(self._loss_price[interval])
        return self._programme.solve(wanted, softness, loss_price, charge, self._flows[interval])

    def _solve_exactly(self, interval: int) -> _Priced:
        for _ in range(_TIGHTENINGS):
            solution = self._solve(interval, self._charge[interval])
            self._flows[interval] = solution.flows
            if self._programme.phantom(solution) <= _EXACT:
                break
            self._charge[interval] = min(max(2 * self._charge[interval], 0.1), 1e5)
        return solution

    def _split(self, interval: int, solution: _Priced, point: Floats, prices: BusPrices) -> None:
        """Each limit's part is its multiplier times its AC slope. What is left is the losses' part."""
        buses: Flags = np.abs(solution.voltage_dual) > _PRICED
        lines: Flags = solution.current_dual > _PRICED
        if not (buses.any() or lines.any()):
            return
        try:
            voltage = self._power_flow.solve(point[0], point[1]).voltage[0]
        except PowerFlowError:
            return  # The market cannot close on such a point, so its split is never seen.
        model, money = self._programme.model, 2 * self._kva * self._price_scale
        at = model.limited_buses[buses]
        slopes = self._sensitivity.at(voltage, at, model.rated_lines[lines])
        by_bus = solution.voltage_dual[buses] * np.abs(voltage[at])
        by_line = solution.current_dual[lines] * slopes.current_now.conj()
        prices.voltage[interval] = money * np.tensordot(by_bus, slopes.voltage, 1)
        prices.congestion[interval] = money * np.tensordot(by_line, slopes.current, 1).real
