"""The parties, their devices and risks, and the settings of the cascade."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from peerwatt.devices._device import Device
from peerwatt.devices._generator import Generator
from peerwatt.devices._kinds import Portfolio, device_loc, extended, with_devices
from peerwatt.devices._renewable import Renewable
from peerwatt.devices._storage import Battery
from peerwatt.protocol._microgrids.messages import MOST_TRIALS
from peerwatt.scenario._common import NO_ARBITRAGE, FeederSection, Grid, Runtime, ScenarioBase
from peerwatt.scenario._microgrids.ties import Tie, depths, split_loops
from peerwatt.schema._rules import (
    Finding,
    Findings,
    Loc,
    Rules,
    duplicate_ids,
    not_negative,
    unknown_bus,
    usable_id,
)
from peerwatt.schema._values import Samples, Section, Series
from peerwatt.schema._wording import show, suggest

MIN_DAYS = 6


class Sited(Device):
    """What every device has here besides its keys in the market."""

    bus: str
    """Where it is wired in its owner's network."""

    def _no_uncertainty(self, _: object) -> Findings:
        if isinstance(self, Renewable) and self.uncertainty:
            remedy = "Give its forecast errors in its owner's risk.generation_errors"
            yield Finding(("uncertainty",), "belongs to the peer-to-peer market", remedy)

    rules: ClassVar[Rules] = (_no_uncertainty,)


class SitedBattery(Sited, Battery):
    charge_cost: NonNegativeFloat = 0.0
    """Cost of each kWh drawn, besides `wear_cost`."""
    discharge_cost: NonNegativeFloat = 0.0
    """Cost of each kWh delivered, besides `wear_cost`."""


class Unit(Sited, Generator):
    """A generator that is switched on and off. Its limits and `cost_fixed` apply while it is on."""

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

    def _can_run(self, _: object) -> Findings:
        if self.initial_kw and not self.initially_on:
            yield Finding(("initial_kw",), "is above 0, but initially_on is false", "Remove one of them")
        if self.max_kva is not None and self.max_kva < np.max(self.min_kw):
            yield Finding(("max_kva",), f"{self.max_kva:g} is below min_kw", "Raise it, or lower min_kw")

    rules: ClassVar[Rules] = (_can_run,)


def _sited(kind: type[Device]) -> type[Device]:
    own: dict[type[Device], type[Device]] = {Generator: Unit, Battery: SitedBattery}
    return own.get(kind) or extended(kind, Sited)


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

    def _enough_days(self, _: object) -> Findings:
        days = sorted({len(table) for table in (*self.demand_errors, *self.generation_errors)})
        if not days:
            yield Finding((), "has no errors", "Give demand_errors or generation_errors, or remove it")
        elif len(days) > 1:
            message = f"its tables of errors cover from {days[0]} to {days[-1]} days"
            yield Finding((), message, "Give them all the same days")
        elif days[0] < MIN_DAYS:
            message = f"too few days of errors: there are {days[0]}, and at least {MIN_DAYS} are needed"
            yield Finding((), message, "Give more days")

    rules: ClassVar[Rules] = (_enough_days, not_negative("shortage_price"), not_negative("curtailment_price"))


@with_devices(_sited)
class Party(Portfolio):
    """The owner of a radial network and of all the devices on it."""

    id: str
    """A unique name."""
    feeder: FeederSection
    risk: Risk | None = None

    if TYPE_CHECKING:

        def devices(self) -> Iterator[tuple[str, str, Sited]]: ...

    def _radial(self, _: object) -> Findings:
        if not self.feeder.network.is_radial:
            remedy = "Open a line of each: the branch-flow equations hold only without loops"
            yield Finding(("feeder",), "the network has loops", remedy)

    def _buses(self, _: object) -> Findings:
        for name, _kind, device in self.devices():
            yield from unknown_bus((*device_loc(name), "bus"), device.bus, self.feeder.network.index)

    rules: ClassVar[Rules] = (usable_id(), _radial, _buses)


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

    rules: ClassVar[Rules] = (NO_ARBITRAGE, not_negative("max_import_kw"), not_negative("max_export_kw"))


class Cascade(Section):
    algorithm: Literal["parallel", "hierarchical"] = "parallel"
    """All parties solve at once, or each waits for those nearer the operator."""
    max_rounds: PositiveInt = 3000
    """The run fails if the parties have not agreed by then."""
    tolerance: Annotated[float, Field(ge=1e-5, le=0.1)] = 2e-4
    """Largest mismatch of a tie-line value, per unit, at which its ends agree."""
    base_kva: PositiveFloat | None = None
    """One per unit of power. By default the highest tie-line rating, rounded down to a power of ten."""
    penalty: PositiveFloat = 1.0
    """The starting penalties, as a multiple of those that follow from the ratings and the buy price."""
    penalty_growth: Annotated[float, Field(ge=1, le=2)] | None = None
    """The paper's γ: each weight ω grows by this factor a round. By default penalties adapt instead."""
    trials: Annotated[int, Field(ge=1, le=MOST_TRIALS)] = 24
    """Most sets of commitments that are tried. With 1, the first is kept."""
    commit_gap: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    """Relative gap at which a party's mixed-integer solve stops."""
    commit_passes: PositiveInt = 8
    """Most passes of outer approximation in a party's mixed-integer solve."""
    central_passes: PositiveInt = 12
    """The same for the central solve of `verify`."""
    max_gap: PositiveFloat = 5e-3
    """A run warns if it cannot prove a gap this small, and `verify` fails a larger one."""
    suspect_rounds: Annotated[int, Field(ge=2, le=100)] = 12
    """A tie-line is cut once this many of its last twice as many offers were false."""
    voltage_confidence: Annotated[float, Field(ge=0.5, le=1)] | None = None
    """Keeps each voltage so far from its limits that this share of the past forecast errors would fit."""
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

    takes_cones = True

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

    def _unique_ids(self, _: object) -> Findings:
        microgrids: dict[Loc, Party] = {("microgrid", at): party for at, party in enumerate(self.microgrid)}
        return duplicate_ids({("operator",): self.operator, **microgrids}, "parties")

    def _tie_ends(self, _: object) -> Findings:
        parties, pairs = self.parties, set()
        for number, tie in enumerate(self.tie):
            at = "tie", number
            for end, name, bus in (("from", tie.from_party, tie.from_bus), ("to", tie.to_party, tie.to_bus)):
                if name not in parties:
                    yield Finding(
                        (*at, f"{end}_party"), f"there is no party {show(name)}", suggest(name, parties)
                    )
                elif bus not in (buses := parties[name].feeder.network.index):
                    message = f"the feeder of {show(name)} has no bus {show(bus)}"
                    yield Finding((*at, f"{end}_bus"), message, suggest(bus, buses))
            if tie.from_party == tie.to_party:
                yield Finding(at, "joins a party to itself", "Put that line in the party's feeder")
            elif frozenset(tie.ends) in pairs:
                message = f"is a second tie-line between {show(tie.from_party)} and {show(tie.to_party)}"
                yield Finding(at, message, "Give one equivalent line")
            if not tie.r_ohm and not tie.x_ohm:
                yield Finding(at, "has no impedance", "Give r_ohm or x_ohm above 0")
            pairs.add(frozenset(tie.ends))

    def _tie_graph(self, _: object) -> Findings:
        if any(name not in self.parties for tie in self.tie for name in tie.ends):
            return
        reached = depths(self.operator.id, self.tie)
        for at, party in enumerate(self.microgrid):
            if party.id not in reached:
                yield Finding(("microgrid", at), "no tie-lines lead to it from the operator", "Add a [[tie]]")
        pairs = Counter(frozenset(tie.ends) for tie in self.tie)
        for tie in split_loops(self.tie)[1]:
            if not tie.phase_shifter and pairs[frozenset(tie.ends)] == 1 and tie.from_party != tie.to_party:
                message = (
                    "closes a loop, round which the flows would follow the impedances and not the schedule"
                )
                yield Finding(("tie", self.tie.index(tie)), message, "Set phase_shifter = true, or remove it")

    rules: ClassVar[Rules] = (_unique_ids, _tie_ends, _tie_graph)


SCENARIO = MicrogridScenario
