"""The scenario of the peer-to-peer market."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat

from peerwatt.devices._forecast_error import ForecastError
from peerwatt.devices._kinds import device_loc, with_devices
from peerwatt.devices._renewable import Renewable
from peerwatt.feeder._model import PHASES, Phase
from peerwatt.feeder._wiring import ZERO_SEQUENCE_RATIO, Wiring
from peerwatt.protocol._market.trading import DRIFT
from peerwatt.readers._references import AgentTable
from peerwatt.scenario._common import FeederSection, Grid, ScenarioBase
from peerwatt.scenario._market.billing import STAND_IN, Imbalance, Sharing
from peerwatt.scenario._market.contract import Contracted, in_market
from peerwatt.scenario._market.preferences import PreferenceTable, misnamed
from peerwatt.scenario._market.settings import Detection, Market
from peerwatt.schema._rules import (
    KW_RANGE,
    Finding,
    Findings,
    Rules,
    duplicate_ids,
    first_excess,
    unknown_bus,
    usable_id,
)
from peerwatt.schema._values import Section, Series, Share, peak, spread
from peerwatt.schema._wording import listing, show, suggest

MANAGER_ID = "network-manager"
SUPERVISOR_ID = "supervisor"
_POINTS = (*PHASES, "abc")
_STUDY_IT = "Remove it, or study this market with `peerwatt run`"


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

    rules: ClassVar[Rules] = KW_RANGE


class _Named(Section):
    id: str
    """A unique name."""


@with_devices(in_market)
class Agent(Contracted, _Named):
    bus: str | None = None
    """Where it is wired. Needed with a feeder."""
    phase: Phase | None = None
    """The phase that it is on, or `abc`. If any agent has one, the limits hold on each phase."""
    partners: tuple[str, ...] | None = None
    """Whom it will trade with. By default everyone. A link needs both ends to allow it."""
    role: Literal["producer", "consumer"] | None = None
    """A producer only sells to peers and a consumer only buys. By default it may do either."""
    community: str | None = None
    """Its group, for `market.partners = "communities"`."""
    reliability_weight: Annotated[float, Field(ge=0, le=10)] = 1.0
    """Its own weight on the reliability cost."""
    connection_kw: PositiveFloat | None = None
    """The most that it can draw or feed in. It then stands for the agent's size in all tolerances."""
    share: Share | None = None
    """With `sharing.key = "static"`, the part of all that is fed in that it is offered."""
    trader: Trader | None = None

    def size_kw(self) -> float:
        return self.connection_kw or (peak(self.trader.max_kw) if self.trader else super().size_kw())

    def sharing_limits(self, grid: Grid) -> Grid:
        """The most that it pays for a shared kWh, and the least that it earns, after fees."""
        return self.tariff(grid) or grid

    def within_connection(self) -> Self:
        """With limits at its meter, if its devices could overload its connection."""
        most = self.connection_kw
        if most is None or super().size_kw() <= most:
            return self
        own = {key: getattr(self, key) for key in ("max_import_kw", "max_export_kw")}
        least = {key: np.minimum(most if kw is None else kw, most).tolist() for key, kw in own.items()}
        return self.model_copy(update={k: tuple(kw) if type(kw) is list else kw for k, kw in least.items()})

    def _connection_suffices(self, scenario: "MarketScenario") -> Findings:
        if self.connection_kw is None:
            return
        if isinstance(self.trader, Trader) and peak(self.trader.max_kw) > self.connection_kw:
            yield Finding(("connection_kw",), "is below the trader's max_kw", "Raise it")
        if not any(self._meter_suffices(scenario)):
            for fault in self.within_connection()._meter_suffices(scenario):
                yield fault._replace(loc=("connection_kw",))

    def _bus(self, scenario: "MarketScenario") -> Findings:
        if scenario.feeder and not scenario.stands_in(self):
            yield from unknown_bus(("bus",), self.bus, scenario.feeder.network.index)

    def _trader(self, _: object) -> Findings:
        if self.trader and self.role is None:
            yield Finding(("role",), "is missing", 'A trader needs role = "producer" or "consumer"')
        if self.trader and (devices := [name for name, _, _ in self.devices()]):
            message = f"a trader has no devices, but this agent has {listing(devices)}"
            yield Finding(("trader",), message, "Remove them, or give them an agent of their own")

    def _graph_needs(self, scenario: "MarketScenario") -> Findings:
        graph = scenario.market.partners
        key = {"producers_consumers": "role", "communities": "community"}.get(graph)
        if key and getattr(self, key) is None and not scenario.stands_in(self):
            yield Finding((key,), "is missing", f"With market.partners = {show(graph)}, each agent needs one")

    def _has_retailer(self, scenario: "MarketScenario") -> Findings:
        for key in Contracted.model_fields:
            if getattr(self, key) == Contracted.model_fields[key].default:
                continue
            if self.trader:
                yield Finding((key,), "is given for a trader, which has no meter", "Remove it")
            elif key.endswith("price") and not scenario.has_retailer:
                remedy = "Add [grid] for the other agents, or give them all a buy_price and a sell_price"
                yield Finding((key,), "is given, but there is no retailer", remedy)

    def _shortfall_has_price(self, scenario: "MarketScenario") -> Findings:
        for name, _, device in self.devices():
            if isinstance(device, Renewable) and device.lacks_price and not scenario.has_retailer:
                remedy = "With no retailer, say what a kWh that is not delivered costs"
                yield Finding((*device_loc(name), "uncertainty", "shortfall_price"), "is missing", remedy)

    rules: ClassVar[Rules] = (
        usable_id(MANAGER_ID, SUPERVISOR_ID),
        _bus,
        _trader,
        _graph_needs,
        _has_retailer,
        _connection_suffices,
        _shortfall_has_price,
    )


class Unsteered(Section):
    """Power on the feeder that no agent of the market injects."""

    bus: str
    """Where it is wired."""
    phase: Phase | None = None
    """The phase that it is on, or `abc`."""
    kw: Series
    """Feeding in is positive."""

    def _bus(self, scenario: "MarketScenario") -> Findings:
        assert scenario.feeder
        return unknown_bus(("bus",), self.bus, scenario.feeder.network.index)

    rules: ClassVar[Rules] = (_bus,)


class MarketFeeder(FeederSection):
    manager: bool = True
    """Whether a network manager holds the limits. `--no-network` turns it off."""
    model: Literal["linear", "conic", "dual_ascent"] = "linear"
    """The manager's method: AC-corrected linear projection, conic branch flow with losses, or dual ascent."""
    loss_price: Series | None = None
    """Value of a kWh lost, for the conic model. By default the retailer's buy price."""
    reactive_support: bool = True
    """Whether generators and inverters vary their reactive power to help the feeder."""
    by_phase: bool | None = None
    """Whether the limits hold on each phase. By default if an agent has a phase, or unbalance a limit."""
    max_unbalance: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Most negative-sequence voltage at a bus, as a share of the positive sequence. 0.02 is usual."""
    line_zero_sequence_ratio: PositiveFloat = ZERO_SEQUENCE_RATIO
    """Zero-sequence over positive-sequence impedance of a line that states none."""
    unsteered: tuple[Unsteered, ...] = ()

    @property
    def points(self) -> list[tuple[str, str | None]]:
        """The places that have a price: each bus, or each phase of each bus."""
        phases = _POINTS if self.by_phase else (None,)
        return [(bus, phase) for bus in self.network.index for phase in phases]

    def point(self, bus: str | None, phase: str | None) -> int:
        at = self.network.index[str(bus)]
        return len(_POINTS) * at + _POINTS.index(phase or "abc") if self.by_phase else at


class MarketScenario(ScenarioBase):
    scheme: Literal["p2p"] = "p2p"
    grid: Grid | None = None
    feeder: MarketFeeder | None = None
    market: Market = Market()
    detection: Detection = Detection()
    sharing: Sharing | None = None
    imbalance: Imbalance | None = None
    agent_table: AgentTable | None = None
    pair_table: PreferenceTable | None = None
    """Further entries of `[[market.pair]]`."""
    fee_table: PreferenceTable | None = None
    """Further entries of `[[market.fee]]`."""
    agent: Annotated[tuple[Agent, ...], Field(min_length=1)]

    recurs: ClassVar[bool] = True
    sees_devices: ClassVar[bool] = True
    """False for a community's market, whose members keep their devices, and whose host its feeder."""

    def stands_in(self, agent: Agent) -> bool:
        """The stand-in is linked to everyone, sits at the feeder's source, and has no meter of its own."""
        return agent.id == STAND_IN and self.sharing is not None

    @property
    def members(self) -> list[Agent]:
        """Those who have a meter."""
        return [agent for agent in self.agent if not self.stands_in(agent)]

    @property
    def fixed(self) -> Self:
        """Without the look-ahead."""
        period, intervals = self.horizon.period, self.horizon.intervals
        return self.until(period, intervals) if period < intervals else self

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

    @property
    def clears_without_any_one(self) -> bool:
        return self.grid is not None

    @property
    def has_retailer(self) -> bool:
        tariffs = [(one.buy_price, one.sell_price) for one in self.agent if not self.grid and not one.trader]
        return self.grid is not None or (bool(tariffs) and all(None not in prices for prices in tariffs))

    @property
    def metered(self) -> bool:
        """Whether anybody could profit by passing a tariff on, so that the meters must rule that out."""
        if self.grid is None:
            return False
        own = any(agent.buy_price is not None or agent.sell_price is not None for agent in self.agent)
        return own or first_excess(self.grid.sell_price, self.grid.buy_price) is not None

    @property
    def wants_phases(self) -> bool:
        feeder = self.feeder
        return bool(
            feeder and (feeder.by_phase or feeder.max_unbalance or any(a.phase for a in self.members))
        )

    def phase_obstacles(self) -> list[str]:
        single = [str(agent.bus) for agent in self.agent if agent.phase in PHASES]
        return list(Wiring(self.feeder.network).obstacles(single)) if self.feeder else []

    def erring_by(self, error_kw: tuple[float, ...] | None) -> Self:
        """One owner's error says nothing about its community's."""
        sharing = self.sharing
        if not (error_kw and sharing and sharing.error_kw is None and self.sees_devices and self.agent[1:]):
            return self
        return self.model_copy(update={"sharing": sharing.model_copy(update={"error_kw": error_kw})})

    def completed(self) -> Self:
        """Where every agent has a tariff of its own, their mean stands for the retailer's."""
        feeder = self.feeder
        if feeder and feeder.by_phase is None and self.wants_phases and not self.phase_obstacles():
            feeder = feeder.model_copy(update={"by_phase": True})
        grid = self.grid
        if grid is None and self.has_retailer:
            owners, count = [agent for agent in self.agent if not agent.trader], self.horizon.intervals
            means = {
                key: np.mean([spread(getattr(one, key), count) for one in owners], axis=0)
                for key in Grid.model_fields
            }
            grid = Grid.model_validate(means)

        def priced(agent: Agent) -> Agent:
            tariff = agent.tariff(grid)
            if not tariff or not any(plant.lacks_price for plant in agent.devices_of(Renewable)):
                return agent
            kinds = ("pv", "wind")
            return agent.model_copy(
                update={k: tuple(one.buying_at(tariff.buy_price) for one in getattr(agent, k)) for k in kinds}
            )

        agents = tuple(priced(agent).within_connection() for agent in self.agent)
        return self.model_copy(update={"grid": grid, "feeder": feeder, "agent": agents}).with_stand_in()

    def with_stand_in(self) -> Self:
        if not (hedges := self.hedges()):
            return self
        bus = self.feeder and self.feeder.network.slack
        stand_in = Agent.model_validate({"id": STAND_IN, "bus": bus, "forecast_error": hedges})
        others = (agent for agent in self.agent if not self.stands_in(agent))
        return self.model_copy(update={"agent": (*others, stand_in)})

    def hedges(self) -> list[ForecastError]:
        if self.sharing is None or self.sharing.error_kw is None or self.grid is None:
            return []
        buy, sell = self.grid.buy_price, np.minimum(self.grid.buy_price, self.grid.sell_price).tolist()
        return [ForecastError(error_kw=self.sharing.error_kw, buy_price=buy, sell_price=sell)]

    def without_manager(self) -> Self:
        return self.model_copy(
            update={"feeder": self.feeder and self.feeder.model_copy(update={"manager": False})}
        )

    def as_compared(self, name: str = DRIFT) -> Self:
        """A file that names no algorithm is the same file under every release, whose default may differ.

        So both defaults get this one `name`.
        """
        if self.market.algorithm not in ("adaptive", DRIFT):
            return self
        return self.model_copy(update={"market": self.market.model_copy(update={"algorithm": name})})

    def without_supervisor(self) -> Self:
        return self.model_copy(update={"detection": self.detection.model_copy(update={"supervisor": False})})

    def _unique_ids(self, _: object) -> Findings:
        return duplicate_ids({("agent", at): agent for at, agent in enumerate(self.agent)}, "agents")

    def _known_partners(self, _: object) -> Findings:
        ids = dict.fromkeys(agent.id for agent in self.agent if hasattr(agent, "id"))
        for at, agent in enumerate(self.agent):
            for name in getattr(agent, "partners", None) or ():
                if name not in ids:
                    yield Finding(
                        ("agent", at, "partners"), f"there is no agent {show(name)}", suggest(name, ids)
                    )

    def _graph_is_possible(self, _: object) -> Findings:
        if self.market.partners == "nearest" and self.feeder is None and self.sees_devices:
            yield Finding(
                ("market", "partners"), '"nearest" needs a feeder', "Add [feeder], or choose another graph"
            )
        if self.market.partners == "listed" and all(agent.partners is None for agent in self.agent):
            yield Finding(
                ("market", "partners"), 'is "listed", but no agent lists any', "Give agents their partners"
            )

    def _conic_can_serve(self, _: object) -> Findings:
        feeder = self.managed_feeder
        if feeder is None or feeder.model != "conic":
            return
        if not feeder.network.is_radial:
            message = '"conic" cannot serve this scenario: the branch-flow model needs a feeder without loops'
            yield Finding(("feeder", "model"), message, 'Use "linear", or open a line in each loop')
        if self.loss_price is None and not self.has_retailer:
            remedy = "With the conic model and no retailer, say what a lost kWh costs"
            yield Finding(("feeder", "loss_price"), "is missing", remedy)
        elif self.loss_price is not None and (least := np.min(self.loss_price)) <= 0:
            message = (
                f'"conic" cannot serve this scenario: a lost kWh would cost {least:g}, so waste would pay'
            )
            yield Finding(("feeder", "model"), message, "Set feeder.loss_price above 0 in every interval")

    def _dual_ascent_can_serve(self, _: object) -> Findings:
        feeder = self.managed_feeder
        if feeder is None or feeder.model != "dual_ascent":
            return
        abrupt = [
            f"{name} of agent {agent.id}"
            for agent in self.agent
            for name, _, device in agent.devices()
            if device.jumps() or (feeder.reactive_support and len(set(device.kvar_range() or ())) > 1)
        ]
        if abrupt:
            message = (
                '"dual_ascent" cannot serve this scenario: it steers by prices alone, so all that can be '
                f"steered needs a strictly convex cost, which is not so for {listing(abrupt, 4)}"
            )
            yield Finding(
                ("feeder", "model"), message, 'Use "linear", or quadratic costs and reactive_support = false'
            )

    def _phases_can_be_held(self, _: object) -> Findings:
        feeder = self.feeder
        if feeder is None or not self.wants_phases:
            return
        if feeder.by_phase is False:
            if feeder.max_unbalance:
                yield Finding(("feeder", "max_unbalance"), "is given, but by_phase is false", "Remove one")
            return
        obstacles = self.phase_obstacles()
        if obstacles and (feeder.by_phase or feeder.max_unbalance):
            key = "by_phase" if feeder.by_phase else "max_unbalance"
            message = f"needs the three-phase model, which cannot represent {listing(obstacles, 3)}"
            yield Finding(("feeder", key), message, "Remove the key, to use the balanced equivalent")
        if feeder.manager and feeder.model != "linear" and not obstacles:
            message = f"{show(feeder.model)} cannot hold limits on each phase"
            yield Finding(("feeder", "model"), message, 'Use "linear", or set by_phase = false')
        reaching = {} if obstacles else Wiring(feeder.network).phases
        for at, agent in enumerate(self.agent):
            if agent.phase in PHASES and agent.phase not in (own := reaching.get(str(agent.bus), "abc")):
                message = f"phase {agent.phase} does not reach bus {show(agent.bus)}"
                yield Finding(("agent", at, "phase"), message, f"It has {listing(list(own))}")

    def _reputations_are_of_pairs(self, _: object) -> Findings:
        ids, seen = dict.fromkeys(agent.id for agent in self.agent), set()
        for at, pair in enumerate(self.market.reputation):
            place, ends = ("market", "reputation", at, "between"), frozenset(pair.between)
            for name in pair.between:
                if name not in ids:
                    yield Finding(place, f"there is no agent {show(name)}", suggest(name, ids))
            if len(ends) == 1:
                yield Finding(place, "names one agent twice", "Give two agents")
            elif ends in seen:
                yield Finding(place, "this pair is listed already", "List each pair once, in either order")
            seen.add(ends)

    def _preferences_can_be_honoured(self, _: object) -> Findings:
        ids = dict.fromkeys(agent.id for agent in self.agent)
        for key in ("pair", "fee"):
            if (entries := getattr(self.market, key)) and not self.sees_devices:
                yield Finding(("market", key), "cannot be used in a community", _STUDY_IT)
            else:
                yield from misnamed(key, entries, ids)
        if self.market.fee and self.sharing:
            remedy = "Use market.trade_fee, or remove [sharing]"
            yield Finding(("market", "fee"), "cannot be billed under [sharing]", remedy)

    def _deadline_can_be_met(self, _: object) -> Findings:
        market, place = self.market, ("market", "deadline_round")
        if market.deadline_round and market.stopping != "proof":
            yield Finding(place, 'needs stopping = "proof"', "Remove one of the two")
        if market.deadline_round and market.deadline_round >= market.max_rounds:
            yield Finding(place, f"is not before market.max_rounds, {market.max_rounds}", "Raise that")

    def _plugins_can_be_used(self, _: object) -> Findings:
        rule, detectors = ("market", "penalty_rule"), ("detection", "detector")
        for place, given in ((rule, self.market.penalty_rule), (detectors, self.detection.detector)):
            if given and not self.sees_devices:
                yield Finding(place, "cannot be used in a community", _STUDY_IT)
        if self.market.penalty_rule and self.market.algorithm != Market.model_fields["algorithm"].default:
            yield Finding(rule, "is given beside market.algorithm", "Remove one of the two")

    def _can_share(self, _: object) -> Findings:
        if self.sharing is None:
            return
        if not self.has_retailer:
            yield Finding(("sharing",), "needs a retailer, who bills what is not shared", "Add [grid]")
        if self.imbalance:
            yield Finding(("imbalance",), "does not apply under [sharing]", "Remove one of the two")
        for at, agent in enumerate(self.agent):
            if agent.trader:
                yield Finding(("agent", at, "trader"), "has no meter, so it cannot share", "Give it devices")
            if self.stands_in(agent) and not (agent.connection_kw or agent.devices_of(ForecastError)):
                yield Finding(("agent", at, "id"), "is taken under [sharing]", "Choose another")
        if (total := sum(agent.share or 0 for agent in self.members)) > 1 + 1e-6:
            yield Finding(("agent",), f"the agents' shares add up to {total:g}", "Make that at most 1")

    rules: ClassVar[Rules] = (
        _can_share,
        _deadline_can_be_met,
        _unique_ids,
        _known_partners,
        _graph_is_possible,
        _conic_can_serve,
        _dual_ascent_can_serve,
        _phases_can_be_held,
        _reputations_are_of_pairs,
        _preferences_can_be_honoured,
        _plugins_can_be_used,
    )


SCENARIO = MarketScenario
