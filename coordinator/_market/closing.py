"""How a market closes. Every agent and the network manager keep a `Closing`, which only `TABLE` moves.

All agree to a round when their shares prove its cost, or else when all have converged (see stopping.py).
Closing there and then would let one agent undo the market by refusing to sign. So the rounds go on, and in
the next one each offer carries a signed promise of the agreed round's trade. A link without one is cut, and
the market trades on. It closes only when everybody is known to hold all its promises. The ends of each link
then swap signatures, and where one is refused the promises stand in.

A manager hears every agent in each round, so it sees the events first and its answers pass them on. Without
one, each agent reads them from the objections that travel with the offers.

Proofs and promises are optional. The market does without an `Ability` that some agent lacks.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

from peerwatt.coordinator._market.proof import added, capped, is_proven
from peerwatt.protocol._market.proof import USUAL_GAP, Share
from peerwatt.protocol._market.trading import Terms

_WAIT_FOR_PROOF = 40
"""Converged rounds, and as many again for each factor of e by which the gap is finer than usual.
More give a slow proof its chance, and let a spoiler hold the market open for longer."""

Ability = Enum("Ability", "PROOF PROMISES")


class State(Enum):
    TRADING = auto()
    PROMISING = auto()  # The next offers carry the promises.
    CONFIRMING = auto()  # News of a missing promise may still be on its way.
    CONTESTED = auto()  # We trade on, but our partners may not have heard the objection.
    CLOSED = auto()


class Event(Enum):
    PROPOSED = auto()  # All agree to a round, and all make promises.
    AGREED = auto()  # All agree to a round, and some agent makes none.
    PROMISED = auto()  # The round of the promises is over.
    CONFIRMED = auto()  # No news of a missing promise has come in the time that it would take.
    OBJECTED = auto()  # With no manager, such news has come.
    OUTVOTED = auto()  # Most of our partners are closing in spite of it.
    VOIDED = auto()  # A verdict has taken effect, or the manager has lost an agent or heard a complaint.


_ONCE_PROPOSED = {Event.VOIDED: State.TRADING, Event.AGREED: State.CLOSED}
TABLE: dict[State, dict[Event, State]] = {
    State.TRADING: {Event.PROPOSED: State.PROMISING, Event.AGREED: State.CLOSED},
    State.PROMISING: {Event.PROMISED: State.CONFIRMING, **_ONCE_PROPOSED},
    State.CONFIRMING: {Event.CONFIRMED: State.CLOSED, Event.OBJECTED: State.CONTESTED, **_ONCE_PROPOSED},
    State.CONTESTED: {Event.OUTVOTED: State.CLOSED, Event.PROPOSED: State.PROMISING, **_ONCE_PROPOSED},
    State.CLOSED: {},
}


class Closing:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._converged, self._converged_rounds = terms, False, 0
        self.state = State.TRADING
        self.lacking: set[Ability] = set() if terms.proof else {Ability.PROOF}

    @property
    def under_way(self) -> bool:
        return self.state in (State.PROMISING, State.CONFIRMING)

    def on(self, event: Event) -> bool:
        """Says whether the event moved it. One that is not in the state's row means nothing there."""
        row = TABLE[self.state]
        self.state = row.get(event, self.state)
        return event in row

    def count(self, all_converged: bool, *, add_up: bool = False) -> None:
        """The protocol counts rounds in a row. A manager decides alone, and may `add_up` all of them."""
        self._converged = all_converged
        if all_converged:
            self._converged_rounds += 1
        elif not add_up:
            self._converged_rounds = 0

    def all_agree(self, shares: Sequence[Share] | None, round: int) -> bool:
        """To this round, the last that was counted. There are `shares` if all were ready after it."""
        proof = self._terms.proof
        if Ability.PROOF in self.lacking or not (proof and proof.closes):
            return self._converged
        # With no manager all must act alike, and the protocol fixes when they cap.
        by_protocol = not self._converged and Ability.PROMISES not in self.lacking
        if shares and (self._terms.manager or by_protocol):
            shares = capped(shares)
        enough = math.inf if proof.overdue(round) else proof.gap
        patience = _WAIT_FOR_PROOF * (1 + max(math.log(USUAL_GAP / proof.gap), 0))
        has_waited = self._converged and self._converged_rounds > patience
        return has_waited or (shares is not None and is_proven(added(shares), enough))
