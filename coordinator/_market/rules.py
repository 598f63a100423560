"""What every participant is told about the detection, and what it hands back of it."""

import math
from dataclasses import dataclass, field
from typing import Self

from pydantic import Field

from peerwatt.coordinator._market.stopping import common_tolerances
from peerwatt.devices._custom import CustomDevice
from peerwatt.protocol._market.proof import Share, closing_statement
from peerwatt.protocol._market.trading import Terms
from peerwatt.protocol._program import Floats, Inbox, Notary
from peerwatt.scenario._market.schema import SUPERVISOR_ID, MarketScenario
from peerwatt.schema._registry import Choice
from peerwatt.schema._values import Record

LAG = 2
"""Rounds from a report to its verdict. Fewer would stop a rogue sooner, and have all wait for the judge."""
EXCUSES = 8
"""Backward answers that may be owned up to in a window. More spare an honest solver, and a rogue too."""
_LARGE = 10
"""Above so many typical sizes, a larger error is forgiven. Less spares solvers, and hides larger lies."""
_BEYOND_REASON = 100
"""Times all the agents' power. Less cuts off a wild offer sooner, and might cut an honest early one."""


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
    """No honest trade comes near this. An earlier release may have provisioned None."""
    large: dict[str, float] = field(default_factory=dict)
    """By how much the `accuracy` is multiplied for each large agent."""

    def accuracy_of(self, id: str) -> float:
        return self.accuracy * self.large.get(id, 1.0)

    @property
    def acts(self) -> bool:
        return self.mode == "act"


def market_rules(scenario: MarketScenario, terms: Terms) -> Rules:
    market, sizes = scenario.market, [agent.size_kw() or terms.power_scale for agent in scenario.agent]
    plugged_in = sum(
        device.largest_kw(scenario.horizon, terms.price_scale)
        for agent in scenario.agent
        for device in agent.devices_of(CustomDevice)
        if agent.connection_kw is None
    )
    # A small fixed penalty makes for large offers in the first rounds.
    reach = max(sum(sizes) + plugged_in, terms.price_scale / market.penalty if market.penalty else 0)
    factors = {
        a.id: size / (_LARGE * terms.power_scale) for a, size in zip(scenario.agent, sizes, strict=True)
    }
    kw, gap, since = common_tolerances(terms, min(sizes))
    return Rules(
        **scenario.detection.model_dump(exclude={"supervisor", "detector"}),
        settled_kw=kw,
        settled_gap=gap,
        settled_from=since,
        supervisor=SUPERVISOR_ID if scenario.detection.supervisor else None,
        most_kw=_BEYOND_REASON * reach,
        large={id: 2.0 ** math.ceil(math.log2(factor)) for id, factor in factors.items() if factor > 1},
    )


class PublicBrief(Record):
    """All that the supervisor is handed. Everybody else's brief adds to it."""

    terms: Terms
    detection: Rules | None = None
    traders: tuple[str, ...] = ()
    """Those among its peers."""
    chronicler: bool = False
    """Whether its judge logs the stationary distribution."""
    graph: dict[str, tuple[str, ...]] | None = None
    """Each agent's partners, for a judge that hears all of them."""
    detectors: tuple[Choice, ...] = ()
    """Those from other packages."""


class Ruling(Record):
    """A decision as it is kept."""

    round: int
    action: str
    parties: list[str]
    test: str
    reason: str
    evidence: dict[str, object]
    judge: str
    proof: list[dict[str, str]] = Field(default_factory=list)


class Loss(Record):
    """A link that was dropped on the spot, with the figure that was beyond reason if there was one."""

    round: int
    peer: str
    cause: str
    price: float | None = None
    kw: float | None = None
    limit: float | None = None
    signature: str = ""
    """The network manager's, on its `sighting`."""


class Testimony(Record):
    """All that the supervisor hands back. Everybody else's output adds to it."""

    decisions: list[Ruling] = Field(default_factory=list)
    losses: list[Loss] = Field(default_factory=list)


class SignedOutput(Testimony):
    """What agents and the network manager both hand back."""

    status: str
    rounds: int = 0
    share: tuple[float, float, float, float] | None = None
    """Its share of the proof in the round that the market closed on."""
    signature: str = ""
    """On its `closing_statement`."""

    def signed(self, notary: Notary, share: Share | None, prices: Floats) -> Self:
        signature = notary.sign(closing_statement(share, self.rounds, prices)).hex()
        return self.changed(share=share and tuple(share), signature=signature)


def breaches(round: int, inbox: Inbox) -> list[Loss]:
    """The peers that were lost through their own fault."""
    lost = inbox.lost.items()
    return [Loss(round=round, peer=id, cause=cause) for id, cause in lost if cause in ("stalled", "garbage")]
