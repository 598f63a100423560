"""Agents with devices on phases, the operator's settings, and how agents see the future."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.devices._device import Device
from peerwatt.devices._kinds import Portfolio, extended, with_devices
from peerwatt.devices._renewable import Renewable
from peerwatt.feeder._model import Phase
from peerwatt.scenario._common import NO_ARBITRAGE, FeederSection, Grid, ScenarioBase
from peerwatt.schema._rules import (
    Finding,
    Findings,
    Rules,
    duplicate_ids,
    first_excess,
    unknown_bus,
    usable_id,
)
from peerwatt.schema._values import Samples, Section, Series, Share
from peerwatt.schema._wording import show, suggest

OPERATOR_ID = "operator"

Confidence: TypeAlias = Annotated[float, Field(ge=0, lt=1)]


class Wired(Device):
    """What every device has here besides its keys in the market."""

    phase: Phase | None = None
    """`a`, `b`, `c`, or `abc` for equal shares on all three. By default its agent's."""
    scheduled_kw: Series | None = None
    """Its preliminary injection, generation positive. By default the agent's optimum against the tariff."""


class WiredInverter(Wired):
    """What a device with a `max_kvar` has besides."""

    scheduled_kvar: Series | None = None
    """Its reactive injection, which balancing leaves alone. By default as near zero as it can be."""

    def _suits_balancing(self, _: object) -> Findings:
        if isinstance(self, Renewable) and self.uncertainty:
            remedy = "Remove it, and set risk.availability_error"
            yield Finding((), "uncertainty has no meaning in phase balancing", remedy)
        least, most = self.kvar_range() or (0.0, 0.0)
        if excess := first_excess(least, self.scheduled_kvar) or first_excess(self.scheduled_kvar, most):
            message = f"scheduled_kvar is outside {least:g} to {most:g}{excess[2]}"
            yield Finding((), message, "Widen its reactive range")

    rules: ClassVar[Rules] = (_suits_balancing,)


class Contract(Section):
    """What the agent has already agreed with its peers. `run --after` fills it in."""

    sold_kw: Series = 0.0
    """Its net sale to peers. Only the rest of its injection goes to or comes from the retailer."""
    p2p: float = 0.0
    """What it pays its peers, carried into its bill."""
    network: float = 0.0
    """What it pays in network prices, carried into its bill."""
    fees: float = 0.0
    """What it pays in fees, carried into its bill."""


@with_devices(lambda kind: extended(kind, WiredInverter if "max_kvar" in kind.model_fields else Wired))
class PhaseAgent(Portfolio):
    id: str
    """A unique name."""
    bus: str | None = None
    """Where it is wired. Needed with a feeder."""
    phase: Phase = "abc"
    """The phase of its devices that name none."""
    wiring: dict[str, Phase] = Field(default_factory=dict)
    """Phases by device name, such as `{ pv_0 = "b" }`: for the devices that `run --after` brings."""
    risk_weight: Share | None = None
    """Its own β. By default `risk.weight`."""
    risk_confidence: Confidence | None = None
    """Its own α. By default `risk.confidence`."""
    contract: Contract = Contract()

    if TYPE_CHECKING:

        def devices(self) -> Iterator[tuple[str, str, Wired]]: ...

    def phase_of(self, name: str, device: Wired) -> Phase:
        return device.phase or self.wiring.get(name, self.phase)

    def _is_wired(self, scenario: "PhaseScenario") -> Findings:
        """An agent without devices gets them, and its bus, from `run --after`."""
        names = [name for name, _, _ in self.devices()]
        if scenario.feeder and (names or self.bus):
            yield from unknown_bus(("bus",), self.bus, scenario.feeder.network.index)
        for name in self.wiring if names else ():
            if name not in names:
                yield Finding(("wiring",), f"it has no device {show(name)}", suggest(name, names))

    rules: ClassVar[Rules] = (usable_id(OPERATOR_ID), _is_wired)


class Balancing(Section):
    """The operator's settings."""

    kappa: Annotated[float, Field(ge=0, lt=1)] = 0.02
    """κ: each phase may differ from the mean of the three by this share of the mean's size."""
    band_kw: NonNegativeFloat = 0.0
    """A difference from the mean that is allowed however small the mean is."""
    rule: Literal["cutting_plane", "fixed_step"] = "cutting_plane"
    """How the signals move: by a search that has no step size, or by the paper's fixed step."""
    step: PositiveFloat | None = None
    """The fixed step ρ, in price per kW of difference from the mean. Needed with `rule = "fixed_step"`."""
    max_signal: PositiveFloat | None = None
    """No signal is larger than this price. By default 50 times the tariff's typical price."""
    max_rounds: PositiveInt = 60
    """Most announcements of signals in one interval. Then the best balance on offer is taken."""
    tolerance: Annotated[float, Field(ge=1e-4, le=0.5)] = 0.02
    """The search ends when the signals are known to this share of their size."""

    forward: bool | None = None
    """Whether the day is first balanced ahead of time. By default it is, unless the rule is the paper's."""
    forward_rounds: Annotated[int, Field(ge=10)] = 200
    """Most announcements of signals in one forward stage."""

    @property
    def looks_ahead(self) -> bool:
        return self.rule != "fixed_step" if self.forward is None else self.forward

    def _has_step(self, _: object) -> Findings:
        if self.rule == "fixed_step" and self.step is None:
            yield Finding(("step",), "is missing", "The fixed-step rule needs its step")

    rules: ClassVar[Rules] = (_has_step,)


class Risk(Section):
    """How agents see the intervals ahead. The present one they know."""

    weight: Share = 0.2
    """β: the weight of CVaR in an agent's profit. The expected profit has the rest."""
    confidence: Confidence = 0.9
    """α: CVaR is the mean profit of the worst 1 − α of the scenarios."""
    lookahead: PositiveInt = 24
    """How many later intervals an agent may reschedule to make up for a change."""
    scenarios: Annotated[int, Field(ge=1, le=1000)] = 10
    """Number of scenarios, unless they are given."""
    price_error: Share = 0.25
    """Standard deviation of a price far ahead, as a share of the tariff."""
    availability_error: Share = 0.3
    """Standard deviation of PV and wind far ahead, as a share of the forecast."""
    demand_error: Share = 0.0
    """Standard deviation of loads and shiftable loads far ahead, as a share of the forecast."""
    seed: NonNegativeInt = 0
    """Seed of the drawn scenarios."""
    price_scenarios: Samples | None = None
    """Given scenarios, one row each, as factors on the tariff."""
    availability_scenarios: Samples | None = None
    """Given scenarios, one row each, as factors on PV and wind."""
    demand_scenarios: Samples | None = None
    """Given scenarios, one row each, as factors on loads and shiftable loads."""
    probabilities: tuple[PositiveFloat, ...] | None = None
    """Of the given scenarios, in their order. By default all are equally likely."""

    @property
    def given(self) -> dict[str, Samples]:
        tables = {
            key: getattr(self, key)
            for key in ("price_scenarios", "availability_scenarios", "demand_scenarios")
        }
        return {key: rows for key, rows in tables.items() if rows}

    def _scenarios_fit(self, _: object) -> Findings:
        counts = {key: len(rows) for key, rows in self.given.items()}
        first = next(iter(counts), "")
        if self.probabilities is not None:
            if not counts:
                yield Finding(("probabilities",), "need given scenarios", "Drawn ones are equally likely")
                return
            counts["probabilities"] = len(self.probabilities)
            if abs(sum(self.probabilities) - 1) > 1e-6:
                yield Finding(("probabilities",), f"add up to {sum(self.probabilities):g}", "Make that 1")
        for key, count in counts.items():
            if count != counts[first]:
                message = f"there are {count} of them and {counts[first]} {first.replace('_', ' ')}"
                yield Finding((key,), message, "Give as many of each")
        for key, rows in self.given.items():
            if key != "price_scenarios" and np.min(rows) < 0:
                yield Finding((key,), "a factor is negative", "Give 0 or more")

    rules: ClassVar[Rules] = (_scenarios_fit,)


class Coupling(Section):
    """The grid behind the coupling point, for the three-phase power flow."""

    kv: PositiveFloat = 0.4
    """Line-to-line voltage. With a feeder, that of its slack bus is used."""
    short_circuit_kva: PositiveFloat | None = None
    """By default 20 times the three-phase power at the heaviest phase's preliminary peak."""
    r_over_x: NonNegativeFloat = 0.3
    """Resistance over reactance of the grid's impedance."""
    zero_sequence_ratio: PositiveFloat = 1.0
    """The grid's zero-sequence impedance over its positive-sequence one."""
    line_zero_sequence_ratio: PositiveFloat = 3.0
    """The same for the feeder's lines."""


class PhaseScenario(ScenarioBase):
    scheme: Literal["phase-balancing"] = "phase-balancing"
    grid: Grid | None = None
    feeder: FeederSection | None = None
    balancing: Balancing = Balancing()
    risk: Risk = Risk()
    coupling: Coupling = Coupling()
    unlisted: Phase | Literal["in_turn"] | None = None
    """With `run --after`, the phase of market agents that are not listed here, or a, b and c in turn."""
    agent: tuple[PhaseAgent, ...] = ()

    @property
    def tariff(self) -> Grid:
        """Only a scenario that waits for `run --after` has none, and it is never cast."""
        assert self.grid is not None
        return self.grid

    def _has_agents(self, _: object) -> Findings:
        if not self.agent and self.unlisted is None:
            yield Finding(("agent",), "is missing", "Add an [[agent]]")
        if self.grid is None and self.agent and all(any(agent.devices()) for agent in self.agent):
            yield Finding(("grid",), "is missing", "Agents value their changes at the retailer's prices")

    def _unique_ids(self, _: object) -> Findings:
        return duplicate_ids({("agent", at): agent for at, agent in enumerate(self.agent)}, "agents")

    def _no_arbitrage(self, _: object) -> Findings:
        for finding in NO_ARBITRAGE(self.grid, self) if self.grid else ():
            yield finding._replace(loc=("grid", *finding.loc))

    rules: ClassVar[Rules] = (_has_agents, _unique_ids, _no_arbitrage)


def price_scale(grid: Grid) -> float:
    """The tariff's typical price."""
    return float(max(np.abs(grid.buy_price).mean(), np.abs(grid.sell_price).mean())) or 1.0


SCENARIO = PhaseScenario
