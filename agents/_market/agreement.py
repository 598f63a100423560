"""How an agent comes to know that everybody would close the market on some round."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from peerwatt.agents._market.brief import AgentBrief
from peerwatt.agents._market.link_step import LinkState, LinkTerms
from peerwatt.agents._market.plan import Plan
from peerwatt.agents._market.prover import Certificate
from peerwatt.coordinator._agreement import Objections
from peerwatt.coordinator._market.closing import Ability, Closing, Event
from peerwatt.coordinator._market.proof import Flood, added
from peerwatt.protocol._market.offers import Offers
from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._market.trading import Close
from peerwatt.protocol._program import Floats

_SPARE_ROUNDS = 2
"""Rounds kept beyond the delay, to follow a partner that closes on an older one. The protocol fixes it."""


@dataclass(frozen=True)
class Checkpoint:
    """Where an agent stood after a round. Agreement comes some rounds later, and closes on that round."""

    round: int
    partners: tuple[str, ...]
    link_terms: LinkTerms
    state: LinkState
    plan: Plan
    network_price: Floats
    converged: bool
    ready: bool
    certificate: Certificate | None

    @cached_property
    def share(self) -> Share | None:
        return self.certificate(self.plan, self.state) if self.certificate else None

    def refused(self) -> "Checkpoint":
        return replace(self, converged=False, ready=False)


class Agreement:
    """Objections and shares travel with the offers. After `delay` rounds each agent has heard from all.

    A lost link may lengthen the paths, so from then on agents wait for `longest_delay` rounds.
    """

    def __init__(self, brief: AgentBrief) -> None:
        self._terms, self._slot = brief.terms, brief.slot
        self.delay, self._longest_delay = brief.delay, brief.longest_delay
        self._first_delay, self._vetoed, self._withheld = brief.delay, 0, 0
        self.rerouted, self.closing = False, Closing(brief.terms)
        self.total: Share | None = None
        """The sum of the shares that was last complete, where no manager adds them up."""
        self._objections = Objections()
        self._flood = Flood(brief.terms.proof.agents if brief.terms.proof else 0)
        self._checkpoints: deque[Checkpoint] = deque()

    @property
    def latest(self) -> Checkpoint | None:
        return self._checkpoints[-1] if self._checkpoints else None

    @property
    def proving(self) -> bool:
        return Ability.PROOF not in self.closing.lacking

    @property
    def objecting(self) -> bool:
        return not (self.latest and self.latest.converged)

    @property
    def share(self) -> Share | None:
        """Of the last round, if we would close on it."""
        return self.latest.share if self.latest and self.latest.ready else None

    def record(self, checkpoint: Checkpoint) -> None:
        if checkpoint.round == self._withheld:
            checkpoint = replace(checkpoint, ready=False)
        self._checkpoints.append(checkpoint.refused() if checkpoint.round == self._vetoed else checkpoint)
        while len(self._checkpoints) > self.delay + _SPARE_ROUNDS:
            self._checkpoints.popleft()
        proof = self._terms.proof
        if proof and self.proving and not (self._terms.manager or (checkpoint.round - 1) % proof.cycle):
            self._flood.start(checkpoint.round, self._slot, self.share)

    def veto(self, round: int) -> None:
        """Objects to this round, however it turns out."""
        self._vetoed = round

    def withhold(self, round: int) -> None:
        """Gives no share for this round, but objects to it only if it has not converged."""
        self._withheld = round

    def void(self, round: int) -> None:
        """Rules out closing on this round or any before. Everybody must do so in the same round."""
        self._checkpoints = deque(point.refused() for point in self._checkpoints)
        self._vetoed = round
        if not self._terms.manager:  # A manager hears the verdict too, and its answer decides.
            self.closing.on(Event.VOIDED)

    def may_close(self, round: int) -> bool:
        """Whether there is a past round to which nobody is known to object."""
        return self.closing.under_way or any(self._unopposed(point, round) for point in self._checkpoints)

    def reroute(self) -> None:
        self.rerouted, self.delay = True, self._longest_delay

    def announce(self, round: int) -> tuple[bytes, bytes]:
        """Starts a round: the objections, of which bit 0 is our own to the round before, and the shares."""
        objections = self._objections.begin_round(self.objecting, self.delay + _SPARE_ROUNDS)
        return objections, self._flood.news(round - self.delay)

    def hear(self, offers: Offers) -> None:
        for objections in set(offers.objections):
            self._objections.hear(objections)
        if offers.rerouted:
            self.reroute()
        if not self._terms.manager:
            heard = list(filter(None, offers.news))
            if any(news.blind for news in heard):
                self.closing.lacking.add(Ability.PROOF)
            if None in offers.promises:
                self.closing.lacking.add(Ability.PROMISES)
            self._flood.hear(news.shares for news in heard)
            self.closing.count(self._objections.none_to(self.delay - 1))

    def reached(self, round: int) -> Checkpoint | None:
        """The round that all are now known to agree to, if there is one."""
        shares = self._flood.shares(round - self.delay)
        self.total = added(shares) if shares and not self.closing.under_way else self.total
        agreed = self.closing.all_agree(shares, round - self.delay)
        return self.willing_at(round - self.delay) if agreed else None

    def followed(self, round: int, closes: Mapping[str, Close], partners: int) -> Checkpoint | None:
        """The round that our partners are closing on, if we should too."""
        for proposed in sorted({close.close for close in closes.values()}):
            backers, checkpoint = self.backers(proposed, proposed, round, closes), self.willing_at(proposed)
            if backers and checkpoint and (self._unopposed(checkpoint, round) or 2 * backers > partners):
                return checkpoint
        return None

    def backers(self, on: int, unopposed: int, round: int, closes: Mapping[str, Close]) -> int:
        """How many partners close `on` a round, if they could know by now that another is `unopposed`."""
        return sum(one.close == on for one in closes.values()) if round - unopposed > self._first_delay else 0

    def objected(self, to: int, round: int) -> bool:
        return round > to and not self._objections.none_to(round - 1 - to)

    def willing_at(self, round: int) -> Checkpoint | None:
        willing = (point for point in self._checkpoints if point.converged or point.ready)
        return next((point for point in willing if point.round == round), None)

    def _unopposed(self, point: Checkpoint, round: int) -> bool:
        if point.ready and self._terms.closes_on_proof and self._flood.total(point.round):
            return True
        return point.converged and not self.objected(point.round, round)
