"""The sections that all schemes share."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat

from peerwatt.feeder._model import Feeder
from peerwatt.protocol._program import Floats
from peerwatt.readers._references import SeriesTable
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._rules import Finding, Findings, Rules, at_most, not_negative
from peerwatt.schema._values import Horizon, Section, Series, spread


class Grid(Section):
    """The retailer. Left out, peers must balance among themselves."""

    buy_price: Series
    """What an agent pays the retailer for a kWh."""
    sell_price: Series
    """What the retailer pays an agent for a kWh. Only in the market may it be above the buy price."""


NO_ARBITRAGE = at_most("sell_price", "buy_price", "Lower it: agents could buy and sell back without end")


class LineChange(Section):
    """Changes the line between two buses, and any that run parallel to it."""

    from_bus: str
    """One end."""
    to_bus: str
    """The other end."""
    failures_per_year: NonNegativeFloat | None = None
    """Failure rate of the whole line."""
    repair_hours: NonNegativeFloat | None = None
    """Time to repair it."""
    rating_a: PositiveFloat | None = None
    """Most current that it may carry."""
    closed: bool | None = None
    """Whether it is switched in."""


class FeederSection(Section):
    """A network and its limits."""

    # The loader reads `path` into `network`, applies the next three keys to it, and resets all four.
    path: str | None = None
    """A folder with `buses.csv` and `lines.csv`, or a network file."""
    rating_a: PositiveFloat | None = None
    """Rating of each line that states none. By default such a line has no limit."""
    close_ties: bool = False
    """Whether to close every open line."""
    line: tuple[LineChange, ...] = ()
    network: Feeder
    """The network itself, in place of `path`. A result's scenario holds it so."""
    v_min_pu: Annotated[float, Field(gt=0)] = 0.95
    """Lowest voltage allowed at any bus but the slack."""
    v_max_pu: Annotated[float, Field(gt=0)] = 1.05
    """Highest voltage allowed at any bus but the slack."""
    background_load: Series = 0.0
    """Share of the feeder's own nominal loads that is drawn besides the agents'."""
    background_generation: Series = 0.0
    """Share of the feeder's own generation that is fed in besides the agents'."""
    failures_per_km_year: NonNegativeFloat = 0.1
    """Failure rate of a line that states none. A line with no length counts as 1 km."""
    repair_hours: NonNegativeFloat = 4.0
    """Repair time of a line that states none."""

    def background(self, intervals: int) -> tuple[Floats, Floats]:
        """The shares of the feeder's own load and generation, one an interval."""
        return spread(self.background_load, intervals), spread(self.background_generation, intervals)

    def _voltage_band(self, _: object) -> Findings:
        if self.v_min_pu >= self.v_max_pu:
            message = f"{self.v_min_pu:g} is not below v_max_pu = {self.v_max_pu:g}"
            yield Finding(("v_min_pu",), message, "Give them in per unit, such as 0.95 and 1.05")
        elif self.v_max_pu > 2:
            yield Finding(("v_max_pu",), f"{self.v_max_pu:g} is above 2", "Give it in per unit, such as 1.05")

    rules: ClassVar[Rules] = (
        _voltage_band,
        not_negative("background_load"),
        not_negative("background_generation"),
    )


class Runtime(Section):
    patience_s: PositiveFloat = 20
    """A participant that gives no sign of life for this long is absent."""
    start_patience_s: PositiveFloat | None = None
    """The same before its first message. By default 600 s across hosts, and less on one machine."""
    round_limit_s: PositiveFloat = 60
    """A participant that is alive but holds up a round for this long is dropped."""


class ScenarioBase(Section):
    format_version: Literal[1]
    """Version of the scenario format."""
    scheme: str
    """Which scheme it is for. Each has a chapter below, and the first is the default."""
    name: str = ""
    """A short name. By default that of the scenario's folder."""
    description: str = ""
    """One line for `peerwatt cases` and the report."""
    currency: str = "USD"
    """The unit of all prices and costs."""
    notice: str = ""
    """Sources and terms of the scenario's data. Results keep it with their copy of the data."""
    notes: tuple[str, ...] = ()
    """What the loader had to assume. It adds them itself, and `check` prints them."""
    horizon: Horizon
    series: SeriesTable | None = None
    runtime: Runtime = Runtime()

    recurs: ClassVar[bool] = False
    """Whether one horizon follows another, so that plans and stays may reach into the next."""
    takes_cones: ClassVar[bool] = False
    """Whether its solvers take a device whose limits hold norms."""

    @property
    def clears_without_any_one(self) -> bool:
        """Whether the rest can finish whichever agent is lost for good."""
        return False

    def erring_by(self, error_kw: tuple[float, ...] | None) -> Self:
        """Told how far its forecasts have been off."""
        return self

    def completed(self) -> Self:
        """With the defaults that follow from other sections filled in. The loader ends with this."""
        return self

    def without_manager(self) -> Self:
        """What `--no-network` makes of it."""
        message = f"the {self.scheme} scheme cannot run without its operator"
        raise InputError(Problem("", "--no-network", message, "Leave the option out"))

    def without_supervisor(self) -> Self:
        """What `--no-supervisor` makes of it."""
        return self
