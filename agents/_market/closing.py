"""Closing the market, so that nobody can undo it by refusing to sign.

Once all agree to a round, the rounds go on, and each offer of the next one carries a signed promise of that
round's trade. A link without one is cut, and the market just carries on. It closes only when everybody is
known to hold all its promises. The ends then swap signatures. Where one is refused, the promise stands in.

If some agent makes no promises, the market closes as soon as all agree.
"""

from collections import Counter
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field

from peerwatt.agents._market.agreement import Agreement, Checkpoint
from peerwatt.agents._market.brief import AgentBrief, SignedTrade
from peerwatt.agents._market.links import final_prices
from peerwatt.coordinator._market.rules import Loss
from peerwatt.protocol._market.trading import Close, NetworkAnswer, Offer, promise_statement, trade_statement
from peerwatt.protocol._program import Context, Exchange, Inbox, Reader, Step

_LATEST = 3
"""A partner may learn of the close this many rounds later."""


@dataclass
class _Attempt:
    checkpoint: Checkpoint
    round: int
    """The one for the promises."""
    trades: dict[str, SignedTrade] = field(default_factory=dict)
    statements: dict[str, bytes] = field(default_factory=dict)
    promises: dict[str, bytes] = field(default_factory=dict)

    def promised(self, partner: str) -> bytes:
        return promise_statement(self.checkpoint.round, self.statements[partner])

    def lacking(self) -> list[str]:
        return [id for id, trade in self.trades.items() if not trade.signatures and any(trade.kw)]


class Closer:
    def __init__(self, context: Context, brief: AgentBrief, agreement: Agreement) -> None:
        self._id, self._notary, self._log = context.id, context.notary, context.log
        self._brief, self._agreement, self._managed = brief, agreement, bool(brief.terms.manager)
        self._attempt: _Attempt | None = None
        self._missed: Counter[str] = Counter()
        self.unsigned: tuple[str, ...] = ()
        """The partners whose promise we missed in the last round."""
        self.losses: list[Loss] = []

    def promises(self, round: int) -> Mapping[str, bytes]:
        """Those that go with this round's offers."""
        return self._attempt.promises if self._attempt and self._attempt.round == round else {}

    def take(self, round: int, offers: Mapping[str, Offer]) -> dict[str, str]:
        """Takes the promises out of a round's offers. Returns the links to cut."""
        attempt, self.unsigned = self._attempt, ()
        if attempt is None or attempt.round != round:
            if not self._managed and any(offer.promise for offer in offers.values()):
                self._agreement.veto(round)
            return {}
        broken = []
        for partner, offer in offers.items():
            if offer.promise and self._notary.verify(partner, attempt.promised(partner), offer.promise):
                self._keep(
                    attempt, partner, attempt.promises[partner], offer.promise, attempt.checkpoint.round
                )
                continue
            # With no manager, a lost link can make two honest agents propose in different rounds.
            self._missed[partner] += 1
            if self._managed or self._missed[partner] > 1:
                broken.append(partner)
        missing = [partner for partner in offers if not attempt.trades[partner].signatures]
        self.unsigned = tuple(dict.fromkeys([*missing, *attempt.lacking()]))
        self.losses += [Loss(round=round, peer=partner, cause="unsigned") for partner in broken]
        return dict.fromkeys(broken, "unsigned")

    def consents(self, round: int) -> bool | None:
        """With no manager, an objection to the round of the promises only means that one is missing."""
        due = self._attempt and self._attempt.round == round and not self._managed
        return not self.unsigned if due else None

    def closes_on(
        self, round: int, answer: NetworkAnswer, closes: Mapping[str, Close], partners: int, *, calm: bool
    ) -> Checkpoint | None:
        """The round to close on now, if any. The round is `calm` if no link was lost in it."""
        agreement, attempt = self._agreement, self._attempt
        if self._managed:
            # The manager hears every agent in each round, so its count decides.
            agreement.closing &= attempt is not None and round <= attempt.round + answer.agreed
            if answer.propose:
                self._propose(agreement.willing_at(round - 1), round)
            elif answer.agreed:
                return (
                    attempt.checkpoint if attempt and agreement.closing else agreement.willing_at(round - 1)
                )
            return None
        if attempt and (agreed := self._confirmed(attempt, round, closes, partners, calm=calm)):
            return agreed
        agreed = agreement.reached(round) if calm else None
        if not agreement.promising:
            return agreed or (agreement.followed(round, closes, partners) if calm else None)
        if agreed and not agreement.closing and (attempt is None or agreed.round > attempt.round):
            self._propose(agreed, round)
        return None

    def _confirmed(
        self, attempt: _Attempt, round: int, closes: Mapping[str, Close], partners: int, *, calm: bool
    ) -> Checkpoint | None:
        agreement, checkpoint = self._agreement, attempt.checkpoint
        if agreement.voided >= checkpoint.round:
            agreement.closing = False
            return None
        agreement.closing &= round <= attempt.round or not agreement.objected(attempt.round, round)
        backers = sum(close.close == checkpoint.round for close in closes.values())
        follows = backers and agreement.could_know(attempt.round, round)
        if agreement.closing and (follows or (calm and round >= attempt.round + agreement.delay)):
            return checkpoint
        return checkpoint if follows and 2 * backers > partners else None

    def _propose(self, checkpoint: Checkpoint | None, round: int) -> None:
        if checkpoint:
            self._attempt, self._agreement.closing = self._draw_up(checkpoint, round + 1), True
            self._log("promise", round=round + 1, closing_on=checkpoint.round)
            for partner in checkpoint.partners:
                self._attempt.promises[partner] = self._notary.sign(self._attempt.promised(partner))

    def _draw_up(self, checkpoint: Checkpoint, round: int) -> _Attempt:
        attempt, tariff = _Attempt(checkpoint, round), self._brief.tariff
        retail = {link.partner for link in self._brief.links if link.retail}
        state = checkpoint.state
        free, held = (final_prices(state, checkpoint.link_terms, limits) for limits in (None, tariff))
        for row, partner in enumerate(checkpoint.partners):
            kw, price = state.trade[row], (held if partner in retail else free)[row]
            attempt.statements[partner] = trade_statement(self._id, partner, kw, price)
            attempt.trades[partner] = SignedTrade(kw=kw.tolist(), price=price.tolist(), signatures={})
        return attempt

    def _keep(
        self, attempt: _Attempt, partner: str, ours: bytes, theirs: bytes, promised: int | None
    ) -> None:
        both = {self._id: ours.hex(), partner: theirs.hex()}
        trade = attempt.trades[partner]
        trade = SignedTrade(kw=trade.kw, price=trade.price, signatures=both)
        attempt.trades[partner] = trade if promised is None else trade.changed(promised=promised)

    def sign(
        self, checkpoint: Checkpoint, after: int, partners: Collection[str], reader: Reader
    ) -> Generator[Step, Inbox, tuple[dict[str, SignedTrade], list[str]]]:
        """Swaps signatures. Returns the signed trades, and the partners with whom one was left unsigned."""
        attempt = self._attempt
        if attempt is None or attempt.checkpoint is not checkpoint:
            attempt = self._draw_up(checkpoint, after)
        pending = {id: Close(checkpoint.round, self._notary.sign(attempt.statements[id])) for id in partners}
        for round in range(after + 1, after + 1 + _LATEST):
            if not pending:
                break
            send = {partner: close.body() for partner, close in pending.items()}
            inbox = yield Exchange(round, send, dict.fromkeys(pending, reader))
            for partner in inbox.lost:
                del pending[partner]
            for partner, theirs in inbox.bodies.items():
                if isinstance(theirs, Close):
                    ours = pending.pop(partner)
                    if self._notary.verify(partner, attempt.statements[partner], theirs.signature):
                        self._keep(attempt, partner, ours.signature, theirs.signature, None)
        return {id: trade for id, trade in attempt.trades.items() if trade.signatures}, attempt.lacking()
