"""The network manager's part in the close: the round that it proposed, and who did not promise it."""

from collections.abc import Mapping
from typing import NamedTuple

from peerwatt.netmanager._market.brief import ManagerBrief
from peerwatt.netmanager._market.prices import BusPrices
from peerwatt.protocol._market.proof import Share
from peerwatt.protocol._market.trading import Injection
from peerwatt.protocol._program import Floats


class ManagerCheckpoint(NamedTuple):
    """Where the manager stood after a round."""

    prices: BusPrices
    share: Share | None
    inexact: list[int]
    injections: Floats


class Complaints:
    """Who has missed whose promise. That ends their link, so the same complaint counts only once."""

    def __init__(self, brief: ManagerBrief) -> None:
        self._partners = {
            agent.id: agent.partners if isinstance(agent.partners, list) else [] for agent in brief.agents
        }
        self._made: set[tuple[str, str]] = set()

    def hear(self, bodies: Mapping[str, Injection]) -> bool:
        """Whether there is a new one."""
        made = {(id, other) for id, body in bodies.items() for other in body.unsigned or ()}
        new = {(id, other) for id, other in made - self._made if other in self._partners and other != id}
        self._made |= new
        return bool(new)

    def by_all_partners(self, id: str) -> bool:
        """One word against another proves nothing, so it takes two."""
        partners = self._partners[id]
        return len(partners) >= 2 and all((partner, id) in self._made for partner in partners)
