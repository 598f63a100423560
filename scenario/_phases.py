"""The scenario of real-time phase balancing."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.scenario._common import FeederSection, Grid, ScenarioBase
from peerwatt.scenario._devices import (
    Battery,
    CustomDevice,
    FlexibleLoad,
    Generator,
    Load,
    Portfolio,
    Renewable,
    Share,
    Vehicle,
)
from peerwatt.scenario._errors import Problem
from peerwatt.scenario._values import Samples, Section, Series

OPERATOR_ID = "operator"

Phase: TypeAlias = Literal["a", "b", "c", "abc"]
Confidence: TypeAlias = Annotated[float, Field(ge=0, lt=1)]


class Wired(Section):
    """What a device has here besides its keys in the market."""

    phase: Phase | None = None
    """`a`, `b`, `c`, or `abc` for equal shares on all three. By default its agent's."""
    scheduled_kw: Series | None = None
    """Its preliminary injection, generation positive. By default the agent's optimum against the tariff."""


class WiredInverter(Wired):
    scheduled_kvar: Series | None = None
    """Its reactive injection, which balancing leaves alone. By default as near zero as it can be."""


class PhaseLoad(Wired, Load):
    pass


class PhaseFlexibleLoad(Wired, FlexibleLoad):
    pass


class PhaseRenewable(WiredInverter, Renewable):
    pass


class PhaseGenerator(WiredInverter, Generator):
    pass


class PhaseBattery(WiredInverter, Battery):
    pass


class PhaseVehicle(Wired, Vehicle):
    pass


class PhaseCustomDevice(Wired, CustomDevice):
    pass


class ShiftableLoad(Wired):
    """Demand that may run earlier or later. Its energy over the horizon stays the same."""

    kw: Series
    """Demand when nothing is shifted."""
    min_kw: Series = 0.0
    """Least demand."""
    max_kw: Series
    """Most demand."""
    shift_cost: NonNegativeFloat = 0.0
    """Cost of each kWh moved to another interval."""
    max_shift_kwh: NonNegativeFloat | None = None
    """How far it may get behind or ahead. By default there is no limit."""
    kvar_per_kw: float = 0.0
    """Its reactive demand as a share of its active one."""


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
    load: tuple[PhaseLoad, ...] = ()
    flexible_load: tuple[PhaseFlexibleLoad, ...] = ()
    pv: tuple[PhaseRenewable, ...] = ()
    wind: tuple[PhaseRenewable, ...] = ()
    generator: tuple[PhaseGenerator, ...] = ()
    battery: tuple[PhaseBattery, ...] = ()
    vehicle: tuple[PhaseVehicle, ...] = ()
    custom: tuple[PhaseCustomDevice, ...] = ()
    shiftable_load: tuple[ShiftableLoad, ...] = ()

    def devices(self) -> Iterator[tuple[str, str, Any]]:
        yield from super().devices()
        for number, device in enumerate(self.shiftable_load):
            yield f"shiftable_load_{number}", "shiftable_load", device

    def phase_of(self, name: str, device: Wired) -> Phase:
        return device.phase or self.wiring.get(name, self.phase)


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


class Risk(Section):
    """How agents see the intervals ahead. The present one they know."""

    weight: Share = 0.2
    """β: the weight of CVaR in an agent's profit. The expected profit has the rest."""
    confidence: Confidence = 0.9
    """α: CVaR is the mean profit of the worst 1 − α of the scenarios."""
    lookahead: PositiveInt = 24
    """How many later intervals an agent may reschedule to make up for a change."""
    scenarios: Annotated[int, Field(ge=1, le=1000)] = 10
    """Number of equally likely scenarios, unless they are given."""
    price_error: Share = 0.25
    """Standard deviation of a price far ahead, as a share of the tariff."""
    availability_error: Share = 0.3
    """Standard deviation of PV and wind far ahead, as a share of the forecast."""
    seed: NonNegativeInt = 0
    """Seed of the drawn scenarios."""
    price_scenarios: Samples | None = None
    """Given scenarios, one row each, as factors on the tariff."""
    availability_scenarios: Samples | None = None
    """Given scenarios, one row each, as factors on PV and wind."""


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

    def problems(self) -> Iterator[Problem]:
        from peerwatt.scenario._phases_checks import problems

        return problems(self)


def price_scale(grid: Grid) -> float:
    """The tariff's typical price."""
    return float(max(np.abs(grid.buy_price).mean(), np.abs(grid.sell_price).mean())) or 1.0


def device_key(name: str) -> str:
    """A device's name as `--set` spells it: `pv_0` is `pv.0`."""
    return ".".join(name.rsplit("_", 1))
