"""How a scenario file points at tables. The loader replaces all of these by what they point at."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, NonNegativeFloat, PositiveInt

from peerwatt.schema._values import Section

Unit: TypeAlias = Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "per_kWh", "per_MWh", "cents", "cents_per_kWh"]


class TableFormat(Section):
    sheet: str | None = None
    """The sheet of a workbook. By default the one that has the columns in use."""
    encoding: str | None = None
    """The code page, such as `cp1250`, of a file that is not UTF-8, UTF-16 or Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default as the numbers show."""


class TimeFormat(TableFormat):
    exporter: str | None = None
    """Whose export it is: a known name, a `.toml` description, or `"none"`. By default as it looks."""
    time: str | None = None
    """The time column. By default the first that holds dates."""
    start: str | None = None
    """The time in this table at which the horizon begins. By default `horizon.start`."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February. By default as the dates show."""
    timezone: str | None = None
    """The zone of this table's times. By default the one that the file states, or else `horizon.timezone`."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time starts or ends its period. By default as the file says, or else the start."""
    where: dict[str, str] | None = None
    """Which rows or columns to take, such as `{ Register = "Offtake" }`: those with these words."""
    fill: Literal["zero", "linear"] | None = None
    """What stands for missing rows and cells. By default they are an error."""
    row_minutes: Annotated[float, Field(ge=0.001, le=366 * 24 * 60)] | None = None
    """The period that a row covers. By default the commonest step in time, or else one interval."""
    uneven: bool | None = None
    """Whether rows come at uneven times, as a logger's do, and each holds until the next."""
    first_row: PositiveInt | None = None
    """With no time column, the row of values at which the horizon begins, counted from 1. By default 1."""
    delay_hours: NonNegativeFloat = 24
    """A forecast leaves out the readings of this many hours before the horizon, which have not arrived."""


class SeriesTable(TimeFormat):
    """A table with one column a series."""

    file: str
    """A CSV or xlsx file."""


class Reference(TimeFormat):
    """Written as `{ series = "column" }`. It may also hold any key of `[series]`."""

    series: str
    """The column."""
    file: str | None = None
    """Another table than that of `[series]`, whose keys then do not apply."""
    unit: Unit | None = None
    """The column's unit, with energy that of a row. By default as the file says, unless `scale` is set."""
    cumulative: bool | None = None
    """Whether the column is a meter's running total. It may restart once a day."""
    scale: float = 1.0
    """Multiplies each value, after `unit`."""
    offset: float = 0.0
    """Is added after `scale`, such as a retailer's margin."""
    at_least: float | None = None
    """Lower results are raised to this, such as an inverter's draw at night to 0."""
    blank: float | None = None
    """Stands for a cell that is empty or says NaN. By default that is an error."""


class ForecastReference(Reference):
    forecast: bool | Reference | None = None
    """True to forecast the column from its own history, or the series of an outside forecast of it."""


class SampleReference(Reference):
    days: PositiveInt
    """How many days before the horizon to take."""


class AgentTable(TableFormat):
    """Agents listed one a row. They come after those of `[[agent]]`."""

    file: str
    """A CSV or xlsx file."""
    ignore: tuple[str, ...] = ()
    """Columns that are not meant for peerwatt."""
