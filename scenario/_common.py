"""The sections that all schemes share."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from peerwatt.scenario._errors import Problem
from peerwatt.scenario._feeder import Feeder
from peerwatt.scenario._limits import MAX_INTERVALS
from peerwatt.scenario._references import SeriesTable
from peerwatt.scenario._values import Section, Series


class Horizon(Section):
    intervals: Annotated[int, Field(ge=1, le=MAX_INTERVALS)]
    """Number of intervals."""
    minutes: Annotated[float, Field(ge=0.001, le=366 * 24 * 60)] = 60
    """Length of one interval."""
    start: str | None = None
    """Time of the first interval. It picks the rows of a series table that has a time column."""
    timezone: str | None = None
    """The zone of times that state no offset, such as `Europe/Berlin`. Needed if the clocks change."""

    @property
    def hours(self) -> float:
        """Length of one interval."""
        return self.minutes / 60


class Grid(Section):
    """The retailer. Left out, peers must balance among themselves."""

    buy_price: Series
    """What an agent pays the retailer for a kWh."""
    sell_price: Series
    """What the retailer pays an agent for a kWh. At most the buy price."""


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
    """`p2p`, `microgrids` or `phase-balancing`."""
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

    def problems(self) -> Iterator[Problem]:
        """Faults that span fields, for the loader to report. It fills in the file."""
        return iter(())
