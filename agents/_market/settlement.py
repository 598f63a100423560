"""Closing the market: how an agent comes to know that everybody is settled, and signs its trades.

A link's trade counts only once both ends have signed the same numbers.
"""

from collections import deque
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace

from peerwatt.agents._market.brief import SignedTrade
from peerwatt.agents._market.link_step import LinkState, LinkTerms
from peerwatt.agents._market.links import final_prices
from peerwatt.agents._market.local import Plan
from peerwatt.coordinator._agreement import Objections
from peerwatt.protocol._market.trading import Close, Offer, trade_statement
from peerwatt.protocol._program import Context, Exchange, Floats, Inbox, Reader, Step

_SPARE_ROUNDS = 2


@dataclass(frozen=True)
class Checkpoint:
    """Where an agent stood after a round. Agreement comes some rounds later, and closes on that round."""

    round: int
    partners: tuple[str, ...]
    link_terms: LinkTerms
    state: LinkState
    plan: Plan
    network_price: Floats
    settled: bool


def settle(
    context: Context,
    checkpoint: Checkpoint,
    rounds: range,
    tariffs: Mapping[str, tuple[Floats, Floats] | None],
    reader: Reader,
    partners: tuple[str, ...],
) -> Generator[Step, Inbox, tuple[dict[str, SignedTrade], list[str]]]:
    """Swaps signatures with each of `partners`, who may learn of the agreement within `rounds`.

    Returns the signed trades, and the partners with whom a trade was left unsigned.
    """
    trades, statements = {}, {}
    for row, partner in enumerate(checkpoint.partners):
        state = checkpoint.state.rows([row])
        kw = state.trade[0]
        price = final_prices(state, checkpoint.link_terms.rows([row]), tariffs[partner])[0]
        statements[partner] = trade_statement(context.id, partner, kw, price)
        trades[partner] = SignedTrade(kw=kw.tolist(), price=price.tolist(), signatures={})

    pending = {
        partner: Close(checkpoint.round, context.notary.sign(statements[partner])) for partner in partners
    }
    for round in rounds:
        if not pending:
            break
        send = {partner: close.body() for partner, close in pending.items()}
        inbox = yield Exchange(round, send, dict.fromkeys(pending, reader))
        for partner in inbox.lost:
            del pending[partner]
        for partner, theirs in inbox.bodies.items():
            if isinstance(theirs, Close):
                ours = pending.pop(partner)
                if context.notary.verify(partner, statements[partner], theirs.signature):
                    both = {context.id: ours.signature.hex(), partner: theirs.signature.hex()}
                    trades[partner] = trades[partner].changed(signatures=both)
    unsigned = [partner for partner, trade in trades.items() if not trade.signatures and any(trade.kw)]
    return {partner: trade for partner, trade in trades.items() if trade.signatures}, unsigned


class Agreement:
    """Objections travel with the offers. After `delay` rounds each agent has heard from all the others.

    A lost link may lengthen the paths, so from then on agents wait for `longest_delay` rounds.
    """

    def __init__(self, delay: int, longest_delay: int) -> None:
        self.delay, self._longest_delay = delay, longest_delay
        self._first_delay, self._vetoed = delay, 0
        self.rerouted = False
        self._objections = Objections()
        self._checkpoints: deque[Checkpoint] = deque()

    @property
    def latest(self) -> Checkpoint | None:
        return self._checkpoints[-1] if self._checkpoints else None

    @property
    def objecting(self) -> bool:
        return not (self.latest and self.latest.settled)

    def record(self, checkpoint: Checkpoint) -> None:
        vetoed = checkpoint.round == self._vetoed
        self._checkpoints.append(replace(checkpoint, settled=False) if vetoed else checkpoint)
        while len(self._checkpoints) > self.delay + _SPARE_ROUNDS:
            self._checkpoints.popleft()

    def veto(self, round: int) -> None:
        """Objects to this round, however it turns out."""
        self._vetoed = round

    def void(self, round: int) -> None:
        """Rules out closing on this round or any before. Everybody must do so in the same round."""
        self._checkpoints = deque(replace(point, settled=False) for point in self._checkpoints)
        self.veto(round)

    def may_close(self, round: int) -> bool:
        """Whether there is a past round to which nobody is known to object."""
        none_to = self._objections.none_to
        return any(point.settled and none_to(round - 1 - point.round) for point in self._checkpoints)

    def reroute(self) -> None:
        self.rerouted, self.delay = True, self._longest_delay

    def announce(self) -> bytes:
        """Starts a round. Bit 0 is our own objection to the round before."""
        return self._objections.begin_round(self.objecting, self.delay + _SPARE_ROUNDS)

    def hear(self, offers: Mapping[str, Offer]) -> None:
        for objections, rerouted in {(offer.objections, offer.rerouted) for offer in offers.values()}:
            self._objections.hear(objections)
            if rerouted:
                self.reroute()

    def reached(self, round: int, closes: Mapping[str, Close], partners: int) -> Checkpoint | None:
        """The round to close on: one that nobody objected to, or that our partners are closing on."""
        if self._objections.none_to(self.delay - 1):
            return self.settled_at(round - self.delay)
        for proposed in sorted({close.close for close in closes.values()}):
            backers = sum(close.close == proposed for close in closes.values())
            checkpoint = self.settled_at(proposed)
            if round - proposed <= self._first_delay:
                break  # Nobody can know yet that all agreed to it.
            if checkpoint and (self._objections.none_to(round - 1 - proposed) or 2 * backers > partners):
                return checkpoint
        return None

    def settled_at(self, round: int) -> Checkpoint | None:
        return next((point for point in self._checkpoints if point.round == round and point.settled), None)
