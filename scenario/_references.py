"""How a scenario file points at tables. The loader replaces all of these by what they point at."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from peerwatt.schema._values import Section


class TableFormat(Section):
    sheet: str | None = None
    """The sheet of a workbook. By default the one that has the columns in use."""
    encoding: str | None = None
    """The code page, such as `cp1250`, of a file that is not UTF-8, UTF-16 or Windows-1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default as the numbers show."""


class TimeFormat(TableFormat):
    time: str | None = None
    """The time column. By default the first that holds dates."""
    start: str | None = None
    """The time in this table at which the horizon begins. By default `horizon.start`."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February. By default as the dates show."""
    stamps: Literal["start", "end"] = "start"
    """Whether a row's time is the start or the end of the period that it covers."""
    row_minutes: Annotated[float, Field(ge=0.001, le=366 * 24 * 60)] | None = None
    """The period that a row covers. By default the commonest step in time, or else one interval."""
    first_row: PositiveInt | None = None
    """With no time column, the row of values at which the horizon begins, counted from 1. By default 1."""


class SeriesTable(TimeFormat):
    """A table with one column a series."""

    file: str
    """A CSV or xlsx file."""


class Reference(TimeFormat):
    """A value that varies in time, taken from a table. It may also hold any key of `[series]`."""

    series: str
    """The column."""
    file: str | None = None
    """Another table than that of `[series]`, whose keys then do not apply."""
    unit: Literal["kW", "kWh", "per_kWh", "per_MWh"] | None = None
    """The column's unit. `kWh` is energy a row, turned into kW; `per_MWh` is a price, divided by 1000."""
    scale: float = 1.0
    """Multiplies each value, after `unit`."""
    offset: float = 0.0
    """Is added after `scale`, such as a retailer's margin."""
    at_least: float | None = None
    """Lower results are raised to this, such as an inverter's draw at night to 0."""
    blank: float | None = None
    """Stands for an empty cell. By default an empty cell is an error."""


class SampleReference(Reference):
    days: PositiveInt
    """How many days before the horizon to take."""


class AgentTable(TableFormat):
    """Agents listed one a row. They come after those of `[[agent]]`."""

    file: str
    """A CSV or xlsx file."""
    ignore: tuple[str, ...] = ()
    """Columns that are not meant for peerwatt."""
