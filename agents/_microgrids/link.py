"""One party's end of one tie-line, from the first offer to both signatures or a cut."""

from typing import Literal

from peerwatt.agents._microgrids.brief import Brief, TieBrief, TieEnd
from peerwatt.agents._microgrids.cascade import Cascade
from peerwatt.agents._microgrids.planner import Pull
from peerwatt.agents._microgrids.screen import Screen
from peerwatt.protocol._microgrids.messages import (
    Message,
    MessageReader,
    News,
    Offer,
    offer_statement,
    terms_statement,
)
from peerwatt.protocol._program import Context, Floats


class Link:
    """The cascade moves only in a round in which both ends make a usable offer, which both can tell."""

    def __init__(self, context: Context, brief: Brief, tie: TieBrief) -> None:
        self._context, self._brief, self.tie = context, brief, tie
        self.cascade, self._screen = Cascade(brief, tie), Screen(brief, tie)
        self.state: Literal["open", "signed", "cut"] = "open"
        self.current = False
        """Whether the cascade has taken in both ends' latest solutions."""
        self.sent: Message | None = None
        self.heard: Message | None = None
        self._signatures: dict[str, str] = {}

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
        return None

    def record(self) -> TieEnd:
        terms = self.cascade.terms() if self.cascade.updates and self.state != "cut" else None
        return TieEnd(state=self.state, terms=terms, signatures=self._signatures)

    def _usable(self, message: Message | None) -> Floats | None:
        if message is None or message.offer is None or self._screen.unphysical(message.offer.values):
            return None
        return message.offer.values

    def _statement(self) -> bytes:
        return terms_statement(self.tie.line.ends, self.cascade.terms())
