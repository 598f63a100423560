"""A party's own side of the stages: relax, commit, polish.

With its binaries relaxed every party's problem is convex, and the cascade converges. Near that point each
party fixes its binaries by a mixed-integer solve at the prices reached. The problems are then convex again.
"""

from collections.abc import Sequence

import numpy as np

from peerwatt.agents._microgrids.brief import Brief, PartySchedule
from peerwatt.agents._microgrids.model import PartyModel
from peerwatt.agents._microgrids.planner import Planner, Pull, Snapshot
from peerwatt.devices._model import value_of
from peerwatt.protocol._program import Floats
from peerwatt.solvers._solution import Infeasible, SolverError

_LONGEST_RELAXATION = 100  # Solves. Fewer save rounds, and commit at worse prices.
_RECOMMIT_AFTER, _RECOMMIT_AFTER_TIGHTENING = 20, 6
"""Sooner leaves a bad commitment earlier, and may drop one that was about to fit."""
_RECOMMIT_STAGGER, _TURNS = 10, 8  # Wider keeps parties from changing at once, and costs rounds.
_TRUST, _MOST_FAILURES = 300, 3  # More forgive a slow or unlucky stretch, and find a true failure later.


class Stages:
    def __init__(self, brief: Brief) -> None:
        self.brief = brief
        self.planner = Planner([PartyModel(brief)])
        self.solves = 0
        """Since the stage began."""
        self.changed = True
        """Whether the last solve was of another problem than the one before."""
        self._trust = 0
        self.on_trial = self.failed = False
        """On trial it keeps to the commitment that it was given, and fails if it cannot."""
        self._moving, self._tightenings, self._apart, self._failures = True, 0, 0, 0

    @property
    def committed(self) -> bool:
        return self.planner.committed

    @property
    def offers(self) -> dict[str, Floats]:
        return dict(zip((tie.peer for tie in self.brief.ties), self.planner.offers, strict=True))

    @property
    def steady(self) -> bool:
        """Whether the last solution is exact, and would stay if the prices did."""
        return self.solves > 0 and not self._moving

    def relax(self) -> None:
        self.planner.release()
        self._begin(on_trial=False)
        self._trust = 0

    def try_out(self, start: Snapshot, commitment: Floats | None) -> None:
        self.planner.resume(start)
        self.planner.adopt(commitment)
        self._begin(on_trial=True)

    def end_trials(self, best: Snapshot | None, *, fitted: bool) -> None:
        """Commitments that have `fitted` are given far longer to come together again."""
        if best:
            self.planner.resume(best)
            self._begin(on_trial=False)
        self.on_trial, self._trust, self._apart = False, _TRUST * fitted, 0

    def _begin(self, *, on_trial: bool) -> None:
        self.solves = self._tightenings = self._apart = 0
        self.on_trial, self.failed = on_trial, False

    def wants_commitment(self, all_near: bool, near: bool) -> bool:
        """Commitments that keep the tie-lines apart, or that burn power, are made again at the new prices."""
        if self.on_trial:
            return False
        if self.committed:
            due = _RECOMMIT_AFTER + _RECOMMIT_STAGGER * (self.brief.turn % _TURNS)
            return self._tightenings >= _RECOMMIT_AFTER_TIGHTENING or (
                self._apart >= due + self._trust and not near
            )
        return (all_near and self.solves >= self.brief.reach) or self.solves >= _LONGEST_RELAXATION

    def solve(self, pulls: Sequence[Pull], *, commit: bool, near: bool) -> None:
        try:
            self._solve(pulls, commit=commit, near=near and not self.failed)
            self._failures = 0
        except SolverError as error:
            # It offers the same again. The next prices will be others.
            self._failures += 1
            hopeless = isinstance(error, Infeasible) or not self.solves or self._failures > _MOST_FAILURES
            if hopeless and not self.on_trial:
                raise
            self.failed |= hopeless
            self.changed = self._moving = True
        self.failed |= self.on_trial and self._tightenings >= 2 * _RECOMMIT_AFTER_TIGHTENING

    def _solve(self, pulls: Sequence[Pull], *, commit: bool, near: bool) -> None:
        """Far from agreement a price may be anything, so phantom loss is priced only once it is `near`."""
        planner, tolerance = self.planner, self.brief.cascade.tolerance
        before = planner.x
        self.changed = commit or self.solves == 0 or planner.tightened
        if commit:
            planner.commit(pulls)
            self.solves = self._tightenings = self._apart = 0
        else:
            self.changed |= planner.solve(pulls)
        self.solves += 1
        self._apart += not near
        loose = planner.tighten(tolerance) if near else planner.is_loose(tolerance)
        self._tightenings += loose and near
        change = abs(planner.program.objective(planner.x) - planner.program.objective(before))
        self._moving = loose or (planner.tightened and change > tolerance * self.brief.horizon.intervals / 10)

    def schedule(self) -> PartySchedule:
        self.planner.read()
        model = self.planner.models[0]
        assets = model.assets
        return PartySchedule(
            devices={
                name: {key: _plain(value_of(variable)) for key, variable in device.model.decisions.items()}
                for name, device in assets.devices.items()
            },
            grid_kw=_plain(value_of(assets.grid_kw)),
            root_voltage_pu=_plain(model.network.voltage_pu()[:, model.network.branches.slack]),
        )


def _plain(values: Floats) -> list[float]:
    return list((np.round(values, 6) + 0.0).tolist())
