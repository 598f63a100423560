"""The conic branch-flow model of a radial feeder, for cvxpy.

For a line from f to t with impedance r + jx, let P + jQ enter its series element, ℓ be its squared current,
v a bus's squared voltage and w = v_f / tap². Then

    v_t = w − 2(rP + xQ) + (r² + x²)ℓ                                    voltage_drop
    P² + Q² ≤ w·ℓ                                                        cone
    injection = Σ P of lines leaving − Σ (P − rℓ) of lines arriving + g·v    active_balance, and so for Q

The AC equations have equality in the cone. The equations hold whichever way a line points, and phase shifts
do not matter without loops. Variables are per unit on a base near the feeder's flows.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from peerwatt.feeder._branches import Branches
from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Floats


class BranchFlow:
    """The feeder's constraints on net injections `p_kw` and `q_kvar` [intervals, buses], generation positive.

    The feeder's own loads are not added. The root, `feeder.slack`, takes up the rest as `root_p_kw` and
    `root_q_kvar`. It is held at `feeder.slack_pu` and exempt from the voltage limits, unless `free_root`.
    `base_kva` should be within a factor of ten or so of the largest flow.
    """

    def __init__(
        self,
        feeder: Feeder,
        p_kw: Any,
        q_kvar: Any,
        *,
        v_min_pu: float | None = None,
        v_max_pu: float | None = None,
        current_limits: bool = True,
        free_root: bool = False,
        base_kva: float | None = None,
    ) -> None:
        if not feeder.is_radial:
            raise ValueError("the conic branch-flow model needs a radial feeder")
        self.branches = branches = Branches(feeder, base_kva or typical_kva(feeder))
        intervals, lines = p_kw.shape[0], len(branches.tap)
        self.v = cp.Variable((intervals, branches.bus_count))
        """[intervals, buses]: squared voltage, per unit."""
        self.p, self.q, self.i2 = (cp.Variable((intervals, lines)) for _ in range(3))
        """[intervals, closed lines]: P, Q and ℓ, per unit."""
        self._sending = self.v @ branches.ends(1 / branches.tap**2, 0.0).T
        self._root = cp.Variable((intervals, 2))

        base = branches.base_kva
        self.root_p_kw, self.root_q_kvar = base * self._root[:, 0], base * self._root[:, 1]
        """[intervals]: what the root draws from outside."""
        self.loss_kw = base * (self.i2 @ branches.impedance.real + self.v @ branches.bus_charging.real)
        """[intervals]"""

        self.named: dict[str, Any] = self._balances(p_kw / base, q_kvar / base) | self._lines()
        self.limited_buses = np.flatnonzero(free_root | (np.arange(branches.bus_count) != branches.slack))
        """The columns of the constraints `v_min` and `v_max`."""
        self.rated_lines = np.flatnonzero(~np.isnan(branches.rating))
        """The columns of the constraint `current`, which bounds the squared loading."""
        if not free_root:
            self.named["root_voltage"] = self.v[:, branches.slack] == feeder.slack_pu**2
        if v_min_pu is not None and self.limited_buses.size:
            self.named["v_min"] = self.v[:, self.limited_buses] >= v_min_pu**2
        if v_max_pu is not None and self.limited_buses.size:
            self.named["v_max"] = self.v[:, self.limited_buses] <= v_max_pu**2
        if current_limits and self.rated_lines.size:
            rating = branches.rating[self.rated_lines]
            self.named["current"] = _scale(self.i2[:, self.rated_lines], rating**-2) <= 1

    @property
    def constraints(self) -> list[Any]:
        return list(self.named.values())

    def _balances(self, p: Any, q: Any) -> dict[str, Any]:
        branches = self.branches
        through, lost = branches.ends(1.0, -1.0), branches.ends(0.0, branches.impedance)
        earth = branches.shunt + branches.bus_charging
        root = np.eye(1, branches.bus_count, branches.slack)
        active = self.p @ through + self.i2 @ lost.real + _scale(self.v, earth.real)
        reactive = self.q @ through + self.i2 @ lost.imag - _scale(self.v, earth.imag)
        return {
            "active_balance": active - self._root[:, :1] @ root == p,
            "reactive_balance": reactive - self._root[:, 1:] @ root == q,
        }

    def _lines(self) -> dict[str, Any]:
        branches = self.branches
        if not len(branches.tap):
            return {}
        z = branches.impedance
        drop = 2 * (_scale(self.p, z.real) + _scale(self.q, z.imag)) - _scale(self.i2, np.abs(z) ** 2)
        named = {"voltage_drop": self.v[:, branches.to_bus] == self._sending - drop}
        # Nothing would bound the current of an unrated switch from above, and nothing depends on it.
        idle = branches.ideal & np.isnan(branches.rating)
        if idle.any():
            named["switches"] = self.i2[:, np.flatnonzero(idle)] == 0
        if not idle.all():
            live = np.flatnonzero(~idle)
            p, q, i2, w = (cp.vec(x[:, live], order="F") for x in (self.p, self.q, self.i2, self._sending))
            named["cone"] = cp.SOC(w + i2, cp.vstack([2 * p, 2 * q, w - i2]), axis=0)
        return named

    def voltage_pu(self) -> Floats:
        """[intervals, buses], of a solved problem."""
        return np.asarray(np.sqrt(np.maximum(self.v.value, 0)))


def typical_kva(feeder: Feeder) -> float:
    """The feeder's own load or generation; failing that, what would drop 10 % over all its lines in a row."""
    load = sum(abs(complex(bus.p_kw, bus.q_kvar)) for bus in feeder.buses)
    generation = sum(abs(complex(bus.gen_kw, bus.gen_kvar)) for bus in feeder.buses)
    if load or generation:
        return max(load, generation)
    branches = Branches(feeder)
    impedance = float(np.abs(branches.impedance[~branches.ideal]).sum())
    return branches.base_kva * (0.1 / impedance if impedance else 1)


def _scale(expression: Any, by_column: Floats) -> Any:
    return cp.multiply(expression, np.tile(by_column, (expression.shape[0], 1)))
