"""One party's end of one tie-line, from the first offer to both signatures or a cut.

It tells a false offer from an honest one by two tests that an honest party cannot fail:

- Each end models the tie-line, so its five values keep the line's voltage equation, cone and rating.
- An offer x reveals the sender's marginal cost m there. A party with one tie-line and an unchanged convex
  problem has (m − m') · (x − x') ≥ 0 for any two offers. Noise makes that product negative.
"""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from peerwatt.agents._microgrids.brief import CURRENT, V_FROM, V_TO, Brief, P, Q, TieBrief, TieEnd
from peerwatt.agents._microgrids.cascade import TieCascade
from peerwatt.agents._microgrids.planner import Pull
from peerwatt.protocol._microgrids.messages import (
    Message,
    MessageReader,
    News,
    Offer,
    Trials,
    offer_statement,
    terms_statement,
)
from peerwatt.protocol._program import Context, Floats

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


class TieLink:
    """The cascade moves only in a round in which both ends make a usable offer, which both can tell."""

    def __init__(self, context: Context, brief: Brief, tie: TieBrief) -> None:
        self._context, self._brief, self.tie = context, brief, tie
        self.cascade, self._screen = TieCascade(brief, tie), Screen(brief, tie)
        self.state: Literal["open", "signed", "cut"] = "open"
        self.current = False
        """Whether the cascade has taken in both ends' latest solutions."""
        self.sent: Message | None = None
        self.heard: Message | None = None
        self._signatures: dict[str, str] = {}
        self._kept: dict[int, TieCascade] = {}
        self._greeted = False

    @property
    def in_turn(self) -> bool:
        return self._brief.cascade.algorithm == "hierarchical"

    @property
    def follows(self) -> bool:
        return self.in_turn and self.tie.peer_leads

    def within(self, tolerance: float) -> bool:
        return self.current and self.cascade.within(tolerance)

    def pull(self) -> Pull:
        if self.state == "signed":
            return self.cascade.hold()
        return self.cascade.pull(lead=self._usable(self.heard) if self.follows else None)

    def keep(self, round: int) -> None:
        """Notes where the cascade stands, to resume from there later."""
        self._kept[round] = self.cascade.copy()

    def reader(self, round: int) -> MessageReader:
        context, brief = self._context, self._brief
        return MessageReader(
            context.notary, self.tie.peer, context.id, round, brief.horizon.intervals, brief.reach
        )

    def offer(self, round: int, news: News, values: Floats, changed: bool) -> Message:
        signature = self._context.notary.sign(offer_statement(self.tie.peer, round, values))
        self.sent = Message(news, Offer(values, changed, signature), None)
        return self.sent

    def close(self, news: News) -> Message:
        self.sent = Message(news, None, self._context.notary.sign(self._statement()))
        return self.sent

    def end_round(self, round: int) -> tuple[str, dict[str, object]] | None:
        """Takes in the round's two messages. Returns the reason and the evidence, if the line must be cut."""
        sent, heard, self.current = self.sent, self.heard, False
        assert sent and heard
        if sent.closing is not None and heard.closing is not None:
            if not self._context.notary.verify(self.tie.peer, self._statement(), heard.closing):
                return "signed other terms than those agreed", {"signature": heard.closing[:64].hex()}
            self._signatures = {self._context.id: sent.closing.hex(), self.tie.peer: heard.closing.hex()}
            self.state = "signed"
        elif heard.offer:
            own = self._usable(sent)
            pull = self.cascade.pull(own=False, lead=own if self.in_turn and not self.follows else None)
            if self._screen.admits(round, heard.offer, pull) and own is not None:
                self.cascade.update(own, heard.offer.values)
                self.current = True
            if evidence := self._screen.evidence():
                return f"made {self._brief.cascade.suspect_rounds} false offers", evidence
        if sent.news.trials and heard.news.trials:
            self._follow(sent.news.trials, heard.news.trials)
        self._greeted = True
        return None

    def _follow(self, own: Trials, peers: Trials) -> None:
        """The cascade changes only on what both ends have said, whatever each has heard from others."""
        if not self._greeted:
            self.cascade.retune()
        if own.resume == peers.resume and own.resume in self._kept:
            self.cascade, self.current = self._kept[own.resume].copy(), False

    def record(self) -> TieEnd:
        terms = self.cascade.terms() if self.cascade.updates and self.state != "cut" else None
        return TieEnd(state=self.state, terms=terms, signatures=self._signatures)

    def _usable(self, message: Message | None) -> Floats | None:
        if message is None or message.offer is None or self._screen.unphysical(message.offer.values):
            return None
        return message.offer.values

    def _statement(self) -> bytes:
        return terms_statement(self.tie.line.ends, self.cascade.terms())
