"""What a node counts and logs, and what is left of a run once its participants have ended."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from peerwatt.protocol._program import Output

Event: TypeAlias = dict[str, Any]

BUS, DIRECT = TRANSPORTS = "bus", "direct"
"""`BUS` is also the role of the bus's process, and its id unless a participant has that."""

_LOGGED_IN_FULL = 5


class Reporter:
    """A node's counters, and the events that its driver has yet to collect."""

    def __init__(self, participant: str) -> None:
        self._participant = participant
        self.counters = Counter(dict.fromkeys(("sent", "bytes", "dropped", "resent", "rejected"), 0))
        self.events: list[Event] = []

    def log(self, event: str, /, **fields: Any) -> None:
        self.events.append({"event": event, "participant": self._participant, **fields})

    def take_events(self) -> list[Event]:
        events, self.events = self.events, []
        return events

    def reject(self, cause: str, peer: str | None, detail: str = "") -> None:
        """Counts every rejection. Logs the first few of each cause, then each time the count doubles."""
        self.counters["rejected"] += 1
        self.counters[f"rejected.{cause}"] += 1
        count = self.counters[f"rejected.{cause}"]
        if count <= _LOGGED_IN_FULL or count.bit_count() == 1:
            self.log("rejected", cause=cause, peer=peer, detail=detail[:200], count=count)


@dataclass(frozen=True)
class NodeRecord:
    id: str
    role: str
    pid: int | None = None
    output: Output | None = None
    """None if it never finished."""
    error: str = ""
    """Why it has no output, where that is known."""
    counters: Mapping[str, int] = field(default_factory=dict)
    """`sent`, `bytes`, `dropped`, `resent`, `rejected`, `rejected.<cause>` and `injected.<fault>`."""


@dataclass(frozen=True)
class RunRecord:
    run_id: str
    nodes: Mapping[str, NodeRecord]
    verify_keys: Mapping[str, str]
    """Each participant's public Ed25519 key, in hexadecimal."""
    interrupted: bool = False
    bus: NodeRecord | None = None
    """None if the participants dialled each other."""

    @property
    def outputs(self) -> dict[str, Output]:
        return {node.id: node.output for node in self.nodes.values() if node.output is not None}
