"""How an agent comes to know that everybody is settled."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from peerwatt.agents._market.settlement import Checkpoint
from peerwatt.protocol._agreement import Objections
from peerwatt.protocol._market import Close, Offer

_SPARE_ROUNDS = 2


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
