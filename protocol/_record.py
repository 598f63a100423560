"""What is left of a run once its participants have ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from peerwatt.protocol._program import Output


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

    @property
    def outputs(self) -> dict[str, Output]:
        return {node.id: node.output for node in self.nodes.values() if node.output is not None}
