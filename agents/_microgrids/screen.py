"""Tells a false offer from an honest one, by two tests that an honest party cannot fail.

- Each end models the tie-line, so its five values keep the line's voltage equation, cone and rating.
- An offer x reveals the sender's marginal cost m there. A party with one tie-line and an unchanged convex
  problem has (m − m') · (x − x') ≥ 0 for any two offers. Noise makes that product negative.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from peerwatt.agents._microgrids.brief import CURRENT, V_FROM, V_TO, Brief, P, Q, TieBrief
from peerwatt.agents._microgrids.planner import Pull
from peerwatt.protocol._microgrids.messages import Offer
from peerwatt.protocol._program import Floats

_SOLVER_ERROR = 2e-4
"""More than the solver's loosest accepted answer is off, per unit."""


@dataclass(frozen=True)
class _Strike:
    round: int
    test: str
    size: float
    offer: Offer


def far_voltage(x: Floats, z: complex) -> Floats:
    drop = 2 * (z.real * x[P] + z.imag * x[Q]) - (z.real * z.real + z.imag * z.imag) * x[CURRENT]
    return np.asarray(x[V_FROM] - drop)


class Screen:
    def __init__(self, brief: Brief, tie: TieBrief) -> None:
        self._impedance = tie.impedance(brief.base_kva)
        self._most_current = (tie.rating_kva / brief.base_kva) ** 2
        self._convex = tie.peer_ties == 1
        self._limit = brief.cascade.suspect_rounds
        self._strikes: deque[_Strike] = deque(maxlen=self._limit)
        self._last: tuple[Floats, Floats] | None = None

    def unphysical(self, x: Floats) -> float:
        """By how much the values break the line's own equations. Zero within the solver's accuracy."""
        errors = (
            np.abs(x[V_TO] - far_voltage(x, self._impedance)),
            (x[P] * x[P] + x[Q] * x[Q] - x[V_FROM] * x[CURRENT]) / max(self._most_current, 1),
            (x[CURRENT] - self._most_current) / max(self._most_current, 1),
            np.maximum(1e-2 - x[[V_FROM, V_TO]], x[[V_FROM, V_TO]] - 9),
        )
        worst = float(max(error.max() for error in errors))
        return worst if worst > _SOLVER_ERROR else 0.0

    def admits(self, round: int, offer: Offer, pull: Pull) -> bool:
        """Whether the offer can be used. `pull` is what its sender was to add to its cost."""
        if size := self.unphysical(offer.values):
            self._strikes.append(_Strike(round, "line_equations", size, offer))
            return False
        x = offer.values
        marginal = -pull.price - pull.penalty * (x - pull.target)
        if self._convex and self._last and not offer.changed:
            step = x - self._last[0]
            slope = np.sum((marginal - self._last[1]) * step) / max(np.sum(pull.penalty * step**2), 1e-300)
            if slope < -0.05 and np.abs(step).max() > 10 * _SOLVER_ERROR:
                self._strikes.append(_Strike(round, "falling_marginal_cost", float(-slope), offer))
        self._last = x, marginal
        return True

    def evidence(self) -> dict[str, object] | None:
        """The case against the peer, once its false offers are too many and too close to be passing noise."""
        strikes = self._strikes
        if len(strikes) < self._limit or strikes[-1].round - strikes[0].round >= 2 * self._limit:
            return None
        last = strikes[-1]
        return {
            "false_offers": [{"round": s.round, "test": s.test, "size": s.size} for s in strikes],
            "last_offer": {
                "round": last.round,
                "values": last.offer.values.tolist(),
                "signature": last.offer.signature.hex(),
            },
        }
