"""What a market agent is handed, and what it hands back. docs/protocol.md specifies both."""

from typing import Any

from pydantic import Field, field_serializer

from peerwatt.coordinator._market.rules import PublicBrief, SignedOutput
from peerwatt.devices._model import DeviceRecord
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.partners import PreferredLink, link_costs
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.schema._registry import Choice
from peerwatt.schema._values import Horizon, Record, Series, spread

UNABLE = "unable"
"""Why a link is dropped whose other end does not apply its `extensions`."""


class LinkBrief(Record):
    partner: str
    cost: float
    """What a kWh traded on it costs this end."""
    may_sell: bool
    may_buy: bool
    retail: bool
    """Whether both ends could deal with the retailer instead."""
    start: list[list[float]] | None = None
    """The trade and the two ends' prices, for a warm start."""
    preferences: tuple[Series, Series, Series, Series] | None = None
    """What a kWh costs besides: this end as it sells and as it buys, then the other end likewise."""


class AgentBrief(PublicBrief):
    horizon: Horizon
    grid: Grid | None
    agent: Agent
    links: list[LinkBrief]
    delay: int
    """The rounds that news takes to reach every agent."""
    longest_delay: int
    """The same whichever links are lost."""
    slot: int = 0
    """Its number among the agents, under which its share of the proof is passed on."""
    floor: float = 0.0
    """What it adds to the scale of the proof."""
    price_limits: list[list[float]] | None = None
    """The least and the most that the proof's prices may be, where preferences narrow the tariff's range."""
    penalty_rule: Choice | None = None
    adaptive_drift: bool = False
    """Whether it offers that rule. `terms` then name `adaptive`, which holds unless all agents do."""

    def extensions(self, link: LinkBrief) -> tuple[str, ...]:
        """What both ends must apply on this link, beyond the first version of the protocol."""
        rule = [f"penalty_rule:{self.penalty_rule.kind}"] if self.penalty_rule else []
        return (*["preferences"] * bool(link.preferences), *rule)

    @property
    def tariff(self) -> tuple[Floats, Floats] | None:
        """The retailer's sell and buy prices, where those bound every agent's."""
        grid, intervals = None if self.terms.metered else self.grid, self.horizon.intervals
        return (spread(grid.sell_price, intervals), spread(grid.buy_price, intervals)) if grid else None

    @field_serializer("agent")
    def _own(self, agent: Agent) -> Any:
        return agent.model_dump(exclude_defaults=True, exclude={"partners"})


class Dispatch(Record):
    """What an agent's devices do, and what it buys from the retailer."""

    devices: dict[str, DeviceRecord]
    grid_kw: list[float]


class SignedTrade(Record):
    kw: list[float]
    price: list[float]
    signatures: dict[str, str]
    promised: int | None = None
    """The round that the market closed on, if the signatures are those of the promises."""


class AgentOutput(SignedOutput):
    error: str = ""
    lost: dict[str, str] = Field(default_factory=dict)
    """The peers that it dropped, each with the cause."""
    trades: dict[str, SignedTrade] = Field(default_factory=dict)
    unsigned: list[str] = Field(default_factory=list)
    """The partners that did not sign a trade."""
    plan: Dispatch | None = None
    alone: Dispatch | None = None
    """Its best plan with no peers at the same network prices."""
    network_price: list[list[float]] = Field(default_factory=list)
    marginal_price: list[float] | None = None
    unrest: float = 0.0
    unsupervised: bool = False


def link_briefs(scenario: MarketScenario) -> dict[str, list[LinkBrief]]:
    links: dict[str, list[LinkBrief]] = {agent.id: [] for agent in scenario.agent}
    traders = {agent.id for agent in scenario.agent if agent.trader}
    for link in link_costs(scenario):
        for side, end in enumerate(link.ends):
            own = LinkBrief(
                partner=link.ends[1 - side],
                cost=link.fee + link.own[side],
                may_sell=link.may_sell[side],
                may_buy=link.may_sell[1 - side],
                retail=traders.isdisjoint(link.ends),
            )
            if isinstance(link, PreferredLink):
                further = (*link.further(side), *link.further(1 - side))
                own = own.changed(preferences=tuple(map(_as_series, further)))
            links[end].append(own)
    return links


def _as_series(values: Floats) -> float | tuple[float, ...]:
    return float(values[0]) if (values == values[0]).all() else tuple(values.tolist())
