"""How an agent comes to know that everybody is settled."""

from collections import deque
from collections.abc import Mapping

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
        self._checkpoints.append(checkpoint)
        while len(self._checkpoints) > self.delay + _SPARE_ROUNDS:
            self._checkpoints.popleft()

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
            if checkpoint and (self._objections.none_to(round - 1 - proposed) or 2 * backers > partners):
                return checkpoint
        return None

    def settled_at(self, round: int) -> Checkpoint | None:
        return next((point for point in self._checkpoints if point.round == round and point.settled), None)
