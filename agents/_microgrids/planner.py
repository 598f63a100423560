"""Solves one party's problem again and again as its tie-line prices change, or all parties' problems as one.

It starts with its binaries relaxed. `commit` fixes the generators' states. From then on a store's mode is
fixed wherever it would charge and discharge at once, so that every solution meets all integer rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.protocol._program import Floats, Indices
from peerwatt.solvers._conic import ConicProgram, Objective
from peerwatt.solvers._modes import Off, clashes, round_off
from peerwatt.solvers._outer import Master, search
from peerwatt.solvers._solution import Infeasible, Solution

_OVERLAP = 1e-6
"""A store that both charges and discharges by more than this, per unit, breaks its rule."""
_PRICE_RISES, _TIGHTENINGS = 10, 25  # More are slower to find a surplus, and less often wrong.
_PROPOSING_PASSES, _PROPOSING_CARE = 3, 0.2  # More give better proposals, at a cost in time.


class Surplus(Infeasible):
    """The constraints hold only if the lines burn power, which they do not."""

    def __init__(self, interval: int, kva: float) -> None:
        super().__init__(f"cannot absorb its surplus in interval {interval}: {kva:.4g} kVA is left over")


@dataclass(frozen=True)
class Pull:
    """The terms price · x + penalty · (x − target)² / 2 on a tie-line's values [5, intervals]."""

    price: Floats
    penalty: Floats
    target: Floats


@dataclass(frozen=True)
class Snapshot:
    """A planner's state, to go back to."""

    x: Floats
    fixed: Floats
    committed: bool
    tightenings: list[Indices]


class Planner:
    def __init__(
        self,
        models: Sequence[PartyModel],
        constraints: Sequence[cp.Constraint] = (),
        cost: cp.Expression | None = None,
    ) -> None:
        """A `cost` replaces the parties' own, and then their limits are left to the caller."""
        self.models, brief = models, models[0].brief
        constraints = [*constraints, *(c for model in models for c in model.constraints)]
        if cost is None:
            cost = sum(model.assets.cost for model in models)
            constraints += [limit.excess <= 0 for model in models for limit in model.limits]
        per_unit = [variable for model in models for variable in model.per_unit]
        self.program = program = ConicProgram(cost, constraints, per_unit, brief.base_kva, brief.money_unit)

        devices = [device for model in models for device in model.assets.devices.values()]
        stores = [(d.charging, *d.model.exclusive) for d in devices if d.model.exclusive]
        self._on = self._joined([device.on for device in devices if device.on is not None])
        self._mode, *sides = (self._joined([store[at] for store in stores]) for at in range(3))
        self._pairs = np.column_stack(sides)
        self._ties = [
            np.array(
                [program.columns(variable)[:, column] for variable, column in models[0].tie_values(number)]
            )
            for number in range(len(models[0].brief.ties))
        ]
        self._cones = [_Cones(program, model) for model in models if model.feeder.lines]
        self._network = np.full(len(program.scale), -1, dtype=np.intp)
        for variable in (variable for model in models for variable in model.network_variables):
            self._network[program.columns(variable)] = np.arange(brief.horizon.intervals)[:, None]
        self._fixed = np.full(len(program.scale), np.nan)
        self.committed = False
        self.x = np.zeros(len(program.scale))

    @property
    def offers(self) -> list[Floats]:
        """The first party's values on each of its tie-lines."""
        return [self.x[columns] for columns in self._ties]

    def solve(self, pulls: Sequence[Pull] = ()) -> bool:
        """Returns whether it had to fix more binaries."""
        objective, free = self._objective(pulls), np.isnan(self._fixed).sum()
        found = self._solve(objective, self._fixed, exclusive=self.committed)
        if not found.feasible and self.committed:
            self.commit(pulls, every_mode=True)
        else:
            self.x = found.required().x
        return bool(np.isnan(self._fixed).sum() != free)

    def commit(
        self,
        pulls: Sequence[Pull] = (),
        passes: int | None = None,
        *,
        every_mode: bool = False,
        care: float = 1.0,
    ) -> float:
        """Solves the mixed-integer problem and keeps its binaries. Returns a lower bound on its objective."""
        self.release()
        objective, settings = self._objective(pulls), self.models[0].brief.cascade
        relaxed = self.program.solve(objective, self._fixed).required()
        binaries = np.r_[self._on, self._mode[clashes(relaxed.x[self._pairs], _OVERLAP) | every_mode]]

        if (
            not binaries.size
            and (found := self._solve(objective, self._fixed.copy(), exclusive=True)).feasible
        ):
            self.x, self.committed = found.x, True
            return -np.inf if relaxed.rough else relaxed.cost

        def complete(values: Floats) -> Solution:
            fixed = self._fixed.copy()
            fixed[binaries] = values
            return self._solve(objective, fixed, exclusive=True)

        gap = self.gap_at(relaxed.x) / care
        master = Master(self.program, objective, binaries, self._network, gap)
        best, bound = search(master, binaries, relaxed, complete, gap, passes or settings.commit_passes)
        self.x, self.committed = best.required().x, True
        self._fixed[binaries] = best.x[binaries]
        return bound

    @property
    def commitment(self) -> Floats | None:
        """The generators' states."""
        return self._fixed[self._on] if self.committed else None

    def adopt(self, commitment: Floats | None) -> None:
        self.release()
        if commitment is not None:
            self._fixed[self._on], self.committed = commitment, True

    def propose(self, pulls: Sequence[Pull]) -> tuple[Floats, float]:
        """The commitment that it would make, and a lower bound on its objective. Nothing changes."""
        snapshot = self.snapshot()
        try:
            for cones in self._cones:
                cones.counts = np.zeros_like(cones.counts)
            bound = self.commit(pulls, _PROPOSING_PASSES, care=_PROPOSING_CARE)
            return self._fixed[self._on], bound
        finally:
            self.resume(snapshot)

    def cost_of(self, commitment: Floats, pulls: Sequence[Pull]) -> float:
        """A lower bound on its objective with these states."""
        fixed = np.full_like(self._fixed, np.nan)
        fixed[self._on] = commitment
        return self.program.solve(self._objective(pulls, exact=False), fixed).required().cost

    def cost_at(self, pulls: Sequence[Pull]) -> float:
        """The last solution's objective."""
        return self._objective(pulls, exact=False)(self.x)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self.x, self._fixed.copy(), self.committed, [one.counts.copy() for one in self._cones]
        )

    def resume(self, snapshot: Snapshot) -> None:
        self.x, self._fixed, self.committed = snapshot.x, snapshot.fixed.copy(), snapshot.committed
        for cones, counts in zip(self._cones, snapshot.tightenings, strict=True):
            cones.counts = counts.copy()

    def gap_at(self, x: Floats) -> float:
        """`commit_gap` as an amount. Income may cancel the cost, so that has a floor."""
        brief = self.models[0].brief
        return brief.cascade.commit_gap * max(abs(self.program.objective(x)), 0.1 * brief.horizon.intervals)

    def release(self) -> None:
        self.committed = False
        self._fixed[:] = np.nan

    def tighten(self, tolerance: float) -> bool:
        """Raises the price of phantom loss wherever the last solution has more than this. False if nowhere.

        Raises `Surplus` once no price helps.
        """
        return sum(cones.tighten(self.x, tolerance) for cones in self._cones) > 0

    def is_loose(self, tolerance: float) -> bool:
        return any(cones.phantom(self.x).max() > tolerance for cones in self._cones)

    @property
    def tightened(self) -> bool:
        return any(cones.counts.any() for cones in self._cones)

    def read(self) -> None:
        """Gives the models' variables the values of the last solution."""
        for model in self.models:
            variables = [*model.network_variables, *model.assets.grid_kw.variables()]
            for device in model.assets.devices.values():
                variables += [
                    *device.model.decisions.values(),
                    *(variable for variable, _ in device.auxiliary),
                ]
            self.program.assign(variables, self.x)

    def _joined(self, variables: Sequence[cp.Variable]) -> Indices:
        return np.concatenate([np.zeros(0, np.intp), *map(self.program.columns, variables)])

    def _solve(self, objective: Objective, fixed: Floats, *, exclusive: bool) -> Solution:
        """With `exclusive`, it fixes more of the stores' modes in `fixed` until none clashes."""
        solution = self.program.solve(objective, fixed)

        def solve(off: Off) -> Floats:
            nonlocal solution
            for pair, side in off:
                fixed[self._mode[pair]] = side
            solution = self.program.solve(objective, fixed)
            return undecided()

        def undecided() -> Floats:
            free = np.isnan(fixed[self._mode])[:, None]
            return solution.x[self._pairs] * free if solution.feasible else np.zeros(self._pairs.shape)

        if exclusive:
            round_off(undecided(), clashes(undecided(), _OVERLAP), solve, _OVERLAP)
        return solution

    def _objective(self, pulls: Sequence[Pull], *, exact: bool = True) -> Objective:
        """Only an `exact` one prices phantom loss."""
        own = self.program.objective
        gradient, diagonal, moment = own.gradient.copy(), *np.zeros((2, len(own.gradient)))
        for columns, pull in zip(self._ties, pulls, strict=False):
            gradient[columns] += pull.price
            diagonal[columns] += pull.penalty
            moment[columns] += pull.penalty * pull.target
        for cones in self._cones if exact else ():
            cones.add_price(self.x, gradient)
        centre = np.divide(moment, diagonal, out=moment, where=diagonal > 0)
        return Objective(own.diagonal + diagonal, gradient, own.constant + float(gradient @ centre), centre)


class _Cones:
    """Keeps one network's relaxation exact where burning power would pay, as at a negative price.

    There it prices |z| · (ℓ − the tangent of (P² + Q²) / v at the last solution). That term is never
    negative, and at a fixed point it is zero and leaves a stationary point of the AC problem.
    """

    def __init__(self, program: ConicProgram, model: PartyModel) -> None:
        network, branches = model.network, model.network.branches
        self._p, self._q, self._i2 = map(program.columns, (network.p, network.q, network.i2))
        self._v = program.columns(network.v)[:, branches.from_bus]
        self._ratio = branches.tap**-2
        self._size = np.abs(branches.impedance)
        self._base_kva = branches.base_kva
        self.counts: Indices = np.zeros(len(self._p), dtype=np.intp)
        """How often each interval has been tightened."""

    def phantom(self, x: Floats) -> Floats:
        """[intervals]: the power that the lines consume beyond what their flows explain."""
        return np.asarray((x[self._i2] - (x[self._p] ** 2 + x[self._q] ** 2) / self._sending(x)) @ self._size)

    def tighten(self, x: Floats, tolerance: float) -> bool:
        phantom = self.phantom(x)
        loose = phantom > tolerance
        self.counts += loose
        if self.counts.max() > _TIGHTENINGS:
            interval = int(phantom.argmax())
            raise Surplus(interval, phantom[interval] * self._base_kva)
        return bool(loose.any())

    def add_price(self, x: Floats, gradient: Floats) -> None:
        if self.counts.any():
            weights = 0.01 * 3.0 ** np.minimum(self.counts, _PRICE_RISES) * (self.counts > 0)
            price = np.outer(weights, self._size)
            p, q = x[self._p] / self._sending(x), x[self._q] / self._sending(x)
            gradient[self._i2] += price
            gradient[self._p] -= 2 * price * p
            gradient[self._q] -= 2 * price * q
            np.add.at(gradient, self._v, price * (p**2 + q**2) * self._ratio)

    def _sending(self, x: Floats) -> Floats:
        return np.asarray(np.maximum(x[self._v] * self._ratio, 1e-6))
