"""When an agent chooses its modes, and when it looks for better ones.

Meters and chargers that take turns change the prices a lot, so they choose early, and not all in one round.
Other choices wait until the agent is nearly settled. The market needs some rounds to answer a choice.
"""

from dataclasses import dataclass

from peerwatt.agents._market.plan import LocalProblem, Plan

_NEARLY_CONVERGED = 10
"""The residual ratio at which stores pick modes. Higher saves rounds, but picks them at rougher prices."""
_EARLIEST, _PAUSE, _GROUPS = 20, 12, 3
"""Rounds before the first choice and between looks, and groups in a pause. Longer sees truer prices."""
_MOST_LOOKS, _MOST_CHANGES, _LONG = 16, 8, 48
"""Each change lowers the cost, but takes rounds. More than `_LONG` intervals get half as many."""


@dataclass
class ModeTurns:
    local: LocalProblem
    slot: int
    intervals: int
    looked_at: int = 0
    looks: int = 0
    changes: int = 0

    def due(self, round: int, plan: Plan, ratio: float) -> bool:
        return self._separates(round, plan, ratio) or self._looks(round)

    def take(self, round: int, plan: Plan, ratio: float) -> bool:
        """Says whether the modes changed. It may take a while."""
        if self._looks(round):
            self.looked_at, self.looks = round, self.looks + 1
            if self.local.better_modes():
                self.changes += 1
                return True
        self.looked_at = self.looked_at or round
        return self._separates(round, plan, ratio) and self.local.separate_modes()

    def _separates(self, round: int, plan: Plan, ratio: float) -> bool:
        if plan.possible or ratio < _NEARLY_CONVERGED:
            return not plan.possible
        waited = round - _EARLIEST - self.slot % _GROUPS * (_PAUSE // _GROUPS)
        return waited >= 0 and not waited % _PAUSE and self.local.needs_turns()

    def _looks(self, round: int) -> bool:
        most = _MOST_CHANGES // 2 if self.intervals > _LONG else _MOST_CHANGES
        within = self.looks < _MOST_LOOKS and self.changes < most
        return self.local.has_modes and within and round >= self.looked_at + _PAUSE
