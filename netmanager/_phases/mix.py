"""The mix of each agent's firm forward offers that balances the remaining intervals at the least cost.

An offer Δ at the marginal signals m costs its agent at most m · (Δ − Δ′) more than any other change Δ′.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from peerwatt.netmanager._phases.book import beyond
from peerwatt.protocol._program import Floats

_INSIDE = 1 - 1e-5  # Further inside the band is safer from rounding, and buys more than is needed.


@dataclass(frozen=True)
class Mix:
    weights: Floats
    """[agents, offers]"""
    changes_kw: Floats
    """[agents, intervals, phases]"""
    excess_kw: Floats
    """[intervals]"""
    direction: Floats
    """[intervals, phases]: the signals, of size one, that would call for what is lacking."""


class Offers:
    def __init__(self, requests_kw: Floats) -> None:
        self._requests_kw = requests_kw
        self._changes: list[Floats] = []
        self._marginals: list[Floats] = []
        self._anchor: Floats | None = None
        """The last offers before the first mix, which are the nearest to the optimum."""

    def add(self, changes_kw: Floats, marginals: Floats) -> None:
        self._changes.append(changes_kw)
        self._marginals.append(marginals)

    def mix(self, pieces: Floats, cap: float) -> Mix:
        """`pieces` are each interval's slope and constant. Balance comes before cost."""
        changes, marginals = np.stack(self._changes, axis=1), np.stack(self._marginals, axis=1)
        agents, offers, intervals, _ = changes.shape
        self._anchor = anchor = changes[:, -1] if self._anchor is None else self._anchor
        kw, moves = float(np.abs(self._requests_kw).max()), changes - anchor[:, None]
        costs = (marginals * moves).sum(axis=(2, 3)).ravel() / (kw * cap)
        rows = np.array([beyond(_INSIDE * slope) for slope in pieces[:, 0]])
        room = _INSIDE * pieces[:, 1:] - np.einsum("trp,tp->tr", rows, self._requests_kw + anchor.sum(axis=0))
        # The totals are columns of their own, which keeps the matrix as sparse as the offers.
        totals = sp.csr_array(moves.reshape(agents * offers, -1).T / kw)
        equal = sp.block_array(
            [
                [totals, -sp.eye_array(3 * intervals)],
                [sp.kron(sp.eye_array(agents), np.ones((1, offers))), None],
            ]
        )
        slack = sp.kron(sp.eye_array(intervals), -np.ones((6, 1)))
        answer = linprog(
            1e2 * np.r_[costs, np.zeros(3 * intervals), np.full(intervals, 1e3)],
            A_ub=sp.hstack([sp.csr_array((6 * intervals, costs.size)), sp.block_diag(rows), slack]),
            b_ub=room.ravel() / kw,
            A_eq=sp.hstack([equal, sp.csr_array((equal.shape[0], intervals))]),
            b_eq=np.r_[np.zeros(3 * intervals), np.ones(agents)],
            bounds=[(0, None)] * costs.size + [(None, None)] * (3 * intervals) + [(0, None)] * intervals,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9},
        )
        if not answer.success:
            raise ArithmeticError(f"the operator's linear programme failed: {answer.message}")
        weights = np.maximum(answer.x[: costs.size], 0).reshape(agents, offers)
        weights /= weights.sum(axis=1, keepdims=True)
        mixed = np.einsum("ak,aktp->atp", weights, changes)
        total = self._requests_kw + mixed.sum(axis=0)
        excess = np.array(
            [(beyond(slope) @ kw).max() - floor for (slope, floor), kw in zip(pieces, total, strict=True)]
        )
        direction = np.einsum("tr,trp->tp", answer.ineqlin.marginals.reshape(-1, 6), rows)
        return Mix(weights, mixed, np.maximum(excess, 0), direction / max(np.abs(direction).max(), 1e-300))

    def uplifts(self, mix: Mix, signals: Floats, tolerance: float) -> Floats:
        """What each is paid besides the signals, since they are known only roughly, so that none loses."""
        costs = (np.stack(self._changes, axis=1) * np.stack(self._marginals, axis=1)).sum(axis=(2, 3))
        earned = signals * mix.changes_kw
        short = np.maximum((mix.weights * costs).sum(axis=1) - earned.sum(axis=(1, 2)), 0)
        return np.asarray(short + tolerance * np.abs(earned).sum(axis=(1, 2)))
