"""Where limits hold both ends of a tie-line, the cascade can circle round its answer. This ends that."""

from dataclasses import dataclass

import numpy as np

from peerwatt.protocol._program import Floats

_ROUNDS, _LEAST_LAPS = 42, 3.0  # Less of either ends circles sooner, and may undo real progress.


@dataclass(frozen=True)
class Trajectory:
    """Where the prices and targets [2, 5, intervals] have been since it began."""

    first: Floats
    last: Floats
    total: Floats
    length: Floats
    """[intervals]"""
    rounds: int = 0

    @classmethod
    def at(cls, state: Floats) -> "Trajectory":
        return cls(state, state, np.zeros_like(state), np.zeros(state.shape[2]))

    def to(self, state: Floats, penalty: Floats) -> tuple["Trajectory", Floats]:
        """Also gives the state to go on from: at times its centre, wherever it has gone in circles."""
        length, total = self.length + _distance(state - self.last, penalty), self.total + state
        if self.rounds + 1 < _ROUNDS:
            return Trajectory(self.first, state, total, length, self.rounds + 1), state
        circles = length > _LEAST_LAPS * _distance(state - self.first, penalty)
        centre = np.where(circles, total / _ROUNDS, state)
        return Trajectory.at(centre), centre


def _distance(step: Floats, penalty: Floats) -> Floats:
    return np.asarray(np.sqrt(sum(step[0] * step[0] / penalty + step[1] * step[1] * penalty)))
