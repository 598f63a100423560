"""The scenario of microgrids and their distribution operator."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.scenario._common import FeederSection, Grid, Runtime, ScenarioBase
from peerwatt.scenario._devices import Battery, FlexibleLoad, Generator, Load, Renewable, Vehicle
from peerwatt.scenario._errors import Problem
from peerwatt.scenario._values import Samples, Section, Series

DEVICE_KINDS = ("load", "flexible_load", "pv", "wind", "generator", "battery", "vehicle")


class SitedLoad(Load):
    bus: str
    """Where it is wired in its owner's network."""


class SitedFlexibleLoad(FlexibleLoad):
    bus: str
    """Where it is wired in its owner's network."""


class SitedRenewable(Renewable):
    bus: str
    """Where it is wired in its owner's network."""


class SitedVehicle(Vehicle):
    bus: str
    """Where it is wired in its owner's network."""


class SitedBattery(Battery):
    bus: str
    """Where it is wired in its owner's network."""
    charge_cost: NonNegativeFloat = 0.0
    """Cost of each kWh drawn, besides `wear_cost`."""
    discharge_cost: NonNegativeFloat = 0.0
    """Cost of each kWh delivered, besides `wear_cost`."""


class Unit(Generator):
    """A generator that is switched on and off. Its limits and `cost_fixed` apply while it is on."""

    bus: str
    """Where it is wired in its owner's network."""
    max_kva: PositiveFloat | None = None
    """Most apparent power."""
    start_cost: NonNegativeFloat = 0.0
    """Cost of one start."""
    min_up_hours: NonNegativeFloat = 0.0
    """Once started, it runs at least this long."""
    min_down_hours: NonNegativeFloat = 0.0
    """Once stopped, it rests at least this long."""
    ramp_up_kw_per_hour: PositiveFloat | None = None
    """Fastest rise of its output. A start may always reach `min_kw`."""
    ramp_down_kw_per_hour: PositiveFloat | None = None
    """Fastest fall of its output. It may always stop from `min_kw`."""
    max_reserve_up_kw: NonNegativeFloat | None = None
    """Most upward reserve. By default all its headroom."""
    max_reserve_down_kw: NonNegativeFloat | None = None
    """Most downward reserve. By default all its output above `min_kw`."""
    reserve_up_price: NonNegativeFloat = 0.0
    """Cost an hour of each kW of upward reserve."""
    reserve_down_price: NonNegativeFloat = 0.0
    """Cost an hour of each kW of downward reserve."""
    initially_on: bool = True
    """Whether it runs before the first interval."""
    initial_hours: NonNegativeFloat | None = None
    """How long it has been in that state. By default long enough to leave it at once."""
    initial_kw: NonNegativeFloat | None = None
    """Its output before the first interval, if on. Left out, ramps do not limit that interval."""


class Risk(Section):
    """A party's forecast errors, which its own reserves cover. Every third day is held out for testing."""

    demand_errors: tuple[Samples, ...] = ()
    """Tables of actual less forecast demand in kW, one row a day. They are added up."""
    generation_errors: tuple[Samples, ...] = ()
    """The same for PV and wind."""
    shortage_price: Series | None = None
    """Cost of an expected kWh not supplied. By default 5 times the size of the grid's buy price."""
    curtailment_price: Series | None = None
    """Cost of an expected kWh curtailed. By default twice the size of the grid's buy price."""
    max_shortage_share: NonNegativeFloat | None = None
    """Cap on expected energy not supplied in each interval, as a share of forecast demand."""
    max_curtailment_share: NonNegativeFloat | None = None
    """Cap on expected curtailment in each interval, as a share of forecast PV and wind."""
    segments: Annotated[int, Field(ge=1, le=100)] = 10
    """Linear pieces of each risk curve."""


class Party(Section):
    """The owner of a radial network and of all the devices on it."""

    id: str
    """A unique name."""
    feeder: FeederSection
    load: tuple[SitedLoad, ...] = ()
    flexible_load: tuple[SitedFlexibleLoad, ...] = ()
    pv: tuple[SitedRenewable, ...] = ()
    wind: tuple[SitedRenewable, ...] = ()
    generator: tuple[Unit, ...] = ()
    battery: tuple[SitedBattery, ...] = ()
    vehicle: tuple[SitedVehicle, ...] = ()
    risk: Risk | None = None

    def devices(self) -> Iterator[tuple[str, str, "SitedDevice"]]:
        """Each device's name (such as `pv_0`), kind and data."""
        for kind in DEVICE_KINDS:
            for number, device in enumerate(getattr(self, kind)):
                yield f"{kind}_{number}", kind, device


SitedDevice = SitedLoad | SitedFlexibleLoad | SitedRenewable | Unit | SitedBattery | SitedVehicle


class Operator(Party):
    """The distribution operator. Its feeder's slack bus is the substation."""

    id: str = "operator"
    """A unique name."""


class Wholesale(Grid):
    """The main grid, with which the operator alone trades."""

    buy_price: Series
    """What the operator pays for a kWh. All parties know it."""
    sell_price: Series
    """What the operator is paid for a kWh. At most the buy price."""
    max_import_kw: Series | None = None
    """Most power drawn at the substation."""
    max_export_kw: Series | None = None
    """Most power fed back at the substation."""


class Tie(Section):
    """A line between two parties' networks. Ohms and amperes are referred to the voltage of `to_bus`."""

    from_party: str
    """Flows are measured at this end, and are positive away from it."""
    from_bus: str
    """A bus of `from_party`."""
    to_party: str
    """The party at the other end, which bears the line's loss."""
    to_bus: str
    """A bus of `to_party`."""
    r_ohm: NonNegativeFloat
    """Resistance."""
    x_ohm: NonNegativeFloat
    """Reactance."""
    rating_a: PositiveFloat
    """Most current."""
    phase_shifter: bool = False
    """Whether the angle across it is controlled. Each loop of ties needs one such tie."""

    @property
    def ends(self) -> tuple[str, str]:
        return self.from_party, self.to_party


class Cascade(Section):
    algorithm: Literal["parallel", "hierarchical"] = "parallel"
    """All parties solve at once, or each waits for those nearer the operator."""
    max_rounds: PositiveInt = 500
    """The run fails if the parties have not agreed by then."""
    tolerance: Annotated[float, Field(ge=1e-5, le=0.1)] = 2e-4
    """Largest mismatch of a tie-line value, per unit, at which its ends agree."""
    base_kva: PositiveFloat | None = None
    """One per unit of power. By default the highest tie-line rating, rounded down to a power of ten."""
    penalty: PositiveFloat = 1.0
    """The starting penalties, as a multiple of those that follow from the ratings and the buy price."""
    penalty_growth: Annotated[float, Field(ge=1, le=2)] | None = None
    """The paper's γ: each weight ω grows by this factor a round. By default penalties adapt instead."""
    commit_gap: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    """Relative gap at which a party's mixed-integer solve stops."""
    commit_passes: PositiveInt = 8
    """Most passes of outer approximation in a party's mixed-integer solve."""
    central_passes: PositiveInt = 12
    """The same for the central solve of `verify`."""
    max_gap: PositiveFloat = 5e-3
    """`verify` fails a schedule whose cost is further than this from the central one."""
    suspect_rounds: Annotated[int, Field(ge=2, le=100)] = 12
    """A tie-line is cut once this many of its last twice as many offers were false."""
    draws: Annotated[NonNegativeInt, Field(le=100_000)] = 1000
    """Scenarios of the Monte Carlo check."""


class PatientRuntime(Runtime):
    round_limit_s: PositiveFloat = 900
    """A participant that is alive but holds up a round for this long is dropped."""


class MicrogridScenario(ScenarioBase):
    scheme: Literal["microgrids"] = "microgrids"
    runtime: PatientRuntime = PatientRuntime()
    grid: Wholesale
    cascade: Cascade = Cascade()
    operator: Operator
    microgrid: Annotated[tuple[Party, ...], Field(min_length=1)]
    tie: Annotated[tuple[Tie, ...], Field(min_length=1)]

    @property
    def parties(self) -> dict[str, Party]:
        return {party.id: party for party in (self.operator, *self.microgrid)}

    def tie_kv(self, tie: Tie) -> float:
        network = self.parties[tie.to_party].feeder.network
        return network.buses[network.index[tie.to_bus]].kv

    @property
    def base_kva(self) -> float:
        highest = max(math.sqrt(3) * self.tie_kv(tie) * tie.rating_a for tie in self.tie)
        return self.cascade.base_kva or 10.0 ** math.floor(math.log10(highest))

    def problems(self) -> Iterator[Problem]:
        from peerwatt.scenario._microgrid_checks import problems

        return problems(self)
