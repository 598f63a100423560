"""What every participant is told about the detection."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

LAG = 2
"""The supervisor's verdict on the reports sent in one round is read this many rounds later."""
EXCUSES = 16
"""How often an agent may declare that its own problem has changed."""
NETWORK_SHARE = 0.25
"""The share of the price tolerance that applies to the network price."""
POLISH_ROUNDS = 18
"""For how many rounds in a row an agent that is within its tolerances may still object."""
WAIVE_AFTER = POLISH_ROUNDS + 1
"""An agent stops objecting once its partners have seen no ground for it in this many rounds in a row.

No agent's own tolerances are stricter than those grounds, so this is a safeguard that changes no honest run.
"""
STALL_AFTER = WAIVE_AFTER + 3


@dataclass(frozen=True)
class Rules:
    """The scenario's `[detection]` settings, and a few facts about the market."""

    mode: str
    rule: str
    window: int
    mismatches: int
    strikes: int
    accuracy: float
    smoothing: float
    spread_threshold: float
    persistence: int
    supervisor: str | None
    settled_kw: float
    """An imbalance that is within every agent's tolerance."""
    settled_gap: float
    """The same for the price residual on a link between agents, as a share of the price scale."""
    settled_from: int
    """Up to this round, agents may object because the tie-break is still being lowered."""
    most_kw: float | None
    """No honest trade comes near this. None where some agent's size is not known."""

    @property
    def acts(self) -> bool:
        return self.mode == "act"


def rules_of(data: Mapping[str, Any]) -> Rules | None:
    return Rules(**data["detection"]) if data.get("detection") else None
