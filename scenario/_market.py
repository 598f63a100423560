"""The scenario of the peer-to-peer market."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from peerwatt.scenario._common import FeederSection, Grid, ScenarioBase
from peerwatt.scenario._detection import Detection
from peerwatt.scenario._devices import Portfolio
from peerwatt.scenario._references import AgentTable
from peerwatt.scenario._values import Section, Series

MANAGER_ID = "network-manager"
SUPERVISOR_ID = "supervisor"


class Trader(Section):
    """An agent with no devices, whose costs are per trade. It needs a `role` and uses no retailer."""

    cost_quadratic: PositiveFloat
    """Each trade costs cost_quadratic × kW² + cost_linear × kW an hour, with purchases negative."""
    cost_linear: Series
    """See `cost_quadratic`."""
    min_kw: Series = 0.0
    """Least total that it sells, or buys."""
    max_kw: Series
    """Most total that it sells, or buys."""
    kvar_per_kw: float = 0.0
    """Its reactive injection as a share of its active one."""


class Agent(Portfolio):
    id: str
    """A unique name."""
    bus: str | None = None
    """Where it is wired. Needed with a feeder."""
    partners: tuple[str, ...] | None = None
    """Whom it will trade with. By default everyone. A link needs both ends to allow it."""
    role: Literal["producer", "consumer"] | None = None
    """A producer only sells to peers and a consumer only buys. By default it may do either."""
    community: str | None = None
    """Its group, for `market.partners = "communities"`."""
    reliability_weight: Annotated[float, Field(ge=0, le=10)] = 1.0
    """Its own weight on the reliability cost."""
    trader: Trader | None = None


class Reputation(Section):
    """A pair's reputation index at the start. `run --days` writes these itself for each later day."""

    between: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)]
    """The two agents' ids."""
    index: NonNegativeFloat
    """Their mutual index (σ). A pair that is not listed has 0."""


class Market(Section):
    trade_fee: NonNegativeFloat = 0.0
    """Per kWh, paid by each side of a trade."""
    distance_fee: NonNegativeFloat = 0.0
    """Per kWh and ohm of electrical distance, paid by each side of a trade."""
    interruption_cost: NonNegativeFloat = 0.0
    """Value of a traded kWh that a line fault keeps from being delivered."""
    reputation_benefit: NonNegativeFloat = 0.0
    """Worth to each side, per kWh, of one unit of the pair's reputation index."""
    reputation_step: NonNegativeFloat = 0.1
    """How fast the reputation index grows with trade (φ)."""
    reputation: tuple[Reputation, ...] = ()
    partners: Literal["all", "nearest", "producers_consumers", "communities", "listed"] = "all"
    """Which links exist. Agents' own `partners` lists narrow it further."""
    nearest: PositiveInt = 8
    """With `partners = "nearest"`, how many electrically nearest agents each one picks."""
    algorithm: Literal["adaptive", "admm", "fast_admm"] = "adaptive"
    """ADMM with penalties that adapt, with a fixed penalty, or with momentum and restart."""
    penalty: PositiveFloat | None = None
    """The starting penalty ρ, in price per kW. By default it follows from the two scales."""
    max_rounds: PositiveInt = 1000
    """The run fails if the agents have not agreed by then."""
    tolerance: PositiveFloat = 5e-4
    """Imbalance at which an agent is settled, as a share of its size or the power scale, if smaller."""
    price_tolerance: PositiveFloat = 4e-3
    """Price residual of a settled agent, as a share of the price; a quarter in small or sparse markets."""
    stopping: Literal["residuals", "change"] = "residuals"
    """An agent is settled when its residuals are small, or when its variables have stopped changing."""
    change_tolerance: PositiveFloat = 1e-3
    """With `stopping = "change"`, the most that an agent's offers in kW and prices may move in a round."""
    tie_break: NonNegativeFloat = 1e-3
    """An unbilled cost per traded kWh, as a share of the price scale, that rules out pointless resale."""
    power_scale_kw: PositiveFloat | None = None
    """A typical agent's power. By default the median agent's size."""
    price_scale: PositiveFloat | None = None
    """A typical price. By default taken from the tariff, or else from the devices' costs."""


class MarketFeeder(FeederSection):
    manager: bool = True
    """Whether a network manager holds the limits. `--no-network` turns it off."""
    model: Literal["linear", "conic", "dual_ascent"] = "linear"
    """The manager's method: AC-corrected linear projection, conic branch flow with losses, or dual ascent."""
    loss_price: Series | None = None
    """Value of a kWh lost, for the conic model. By default the retailer's buy price."""
    reactive_support: bool = True
    """Whether generators and inverters vary their reactive power to help the feeder."""


class MarketScenario(ScenarioBase):
    scheme: Literal["p2p"] = "p2p"
    grid: Grid | None = None
    feeder: MarketFeeder | None = None
    market: Market = Market()
    detection: Detection = Detection()
    agent_table: AgentTable | None = None
    agent: Annotated[tuple[Agent, ...], Field(min_length=1)]

    @property
    def managed_feeder(self) -> MarketFeeder | None:
        return self.feeder if self.feeder and self.feeder.manager else None

    @property
    def loss_price(self) -> float | tuple[float, ...] | None:
        """What a kWh lost in the lines costs the market. Only the conic manager prices losses."""
        feeder = self.managed_feeder
        if feeder is None or feeder.model != "conic":
            return None
        return self.grid.buy_price if feeder.loss_price is None and self.grid else feeder.loss_price
