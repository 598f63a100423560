"""The sections that all schemes share."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from peerwatt.scenario._feeder import Feeder
from peerwatt.scenario._values import Section, Series


class Horizon(Section):
    intervals: PositiveInt
    """Number of intervals."""
    minutes: PositiveFloat = 60
    """Length of one interval."""
    start: str | None = None
    """Time of the first interval. It picks the rows of a series table that has a time column."""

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


class FeederSection(Section):
    """A network and its limits. The loader reads the file that `path` names into `network`."""

    network: Feeder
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
    horizon: Horizon
    runtime: Runtime = Runtime()
