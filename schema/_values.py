"""The schema's building blocks: sections, and values that vary in time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Protocol, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.fields import FieldInfo

from peerwatt.schema._limits import MAX_INTERVALS
from peerwatt.schema._rules import Finding, Findings, Loc, Rules


class Resolver(Protocol):
    """The validation context under which a user's scenario is read.

    It turns references into numbers, and has a say on every table and field, which makes the reading strict.
    """

    def series(self, value: Any) -> float | tuple[float, ...]: ...

    def samples(self, value: Any) -> tuple[tuple[float, ...], ...]: ...

    def table(self, kind: type["Section"], data: Any, validate: Callable[[Any], Any]) -> Any: ...

    def field(self, value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any: ...


class Section(BaseModel):
    """A table of the scenario file. A field's docstring is its entry in the scenario reference."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
    rules: ClassVar[Rules] = ()
    """Those of its base classes apply too."""

    def sections(self, loc: Loc = ()) -> Iterator[tuple[Loc, "Section"]]:
        """This section and all that it holds."""
        yield loc, self
        for key, value in vars(self).items():
            if isinstance(value, Section):
                yield from value.sections((*loc, key))
            elif isinstance(value, tuple) and value and isinstance(value[0], Section):
                for position, entry in enumerate(value):
                    yield from entry.sections((*loc, key, position))

    def at(self, places: Sequence[int], intervals: int) -> Self:
        """With each series that it holds, of so many `intervals`, taken at these places."""

        def cut(value: Any) -> Any:
            if isinstance(value, Section):
                return value.at(places, intervals)
            if not (isinstance(value, tuple | list) and value):
                return value
            is_series = isinstance(value[0], float) and len(value) == intervals
            return type(value)(map(value.__getitem__, places) if is_series else map(cut, value))

        return self.model_copy(update={key: cut(value) for key, value in self})

    def until(self, end: int, intervals: int) -> Self:
        return self.at(range(end), intervals)

    @model_validator(mode="wrap")
    @classmethod
    def _read_table(cls, data: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        return info.context.table(cls, data, validate) if info.context else validate(data)

    @field_validator("*", mode="wrap")
    @classmethod
    def _read_field(cls, value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        return info.context.field(value, validate, info) if info.context else validate(value)


class Record(BaseModel):
    """What a role is handed, or hands back. It travels as JSON, with just the keys that were given."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_serializer(mode="wrap")
    def _given(self, dump: Callable[[Any], Any]) -> Any:
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}

    def plain(self) -> dict[str, Any]:
        return self.model_dump()

    def changed(self, **fields: Any) -> Self:
        return self.model_copy(update=fields)


@dataclass(frozen=True)
class _Resolved:
    """The resolver for data whose references are already numbers, such as a participant's own file."""

    def series(self, value: Any) -> float | tuple[float, ...]:
        return float(value) if isinstance(value, int | float) else tuple(map(float, value))

    def samples(self, value: Any) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple(map(float, row)) for row in value)


def _resolver(info: ValidationInfo) -> Resolver | _Resolved:
    return info.context or _Resolved()


def read_series(value: Any, info: ValidationInfo) -> float | tuple[float, ...]:
    return _resolver(info).series(value)


Series: TypeAlias = Annotated[float | tuple[float, ...], PlainValidator(read_series), SerializeAsAny()]
"""In a file: a number, a list with one number an interval, or `{ series = "column", scale = 85 }`."""

Samples: TypeAlias = Annotated[
    tuple[tuple[float, ...], ...],
    PlainValidator(lambda value, info: _resolver(info).samples(value)),
    SerializeAsAny(),
]
"""In a file: a list of such lists, or `{ series = "column", scale = 85, days = 40 }` for the days before."""


Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]


def spread(series: float | tuple[float, ...], intervals: int) -> NDArray[np.float64]:
    """One number an interval."""
    return np.full(intervals, series, dtype=float)


def is_series(spec: FieldInfo) -> bool:
    """Whether a field's type is `Series`, or `Series | None`."""
    return spec.annotation in (get_args(Series)[0], Series | None)


def peak(series: float | tuple[float, ...]) -> float:
    return float(np.abs(series).max())


def broken_rules(scenario: Section, *, whole: bool) -> list[Finding]:
    """In a scenario that is not `whole`, reading a field that is at fault ends that one rule."""
    found: list[Finding] = []
    for loc, section in scenario.sections():
        for kind in reversed(type(section).__mro__):
            for rule in vars(kind).get("rules", ()):
                with suppress(*() if whole else (AttributeError,)):
                    found.extend(each._replace(loc=loc + each.loc) for each in rule(section, scenario))
    return found


class Horizon(Section):
    intervals: Annotated[int, Field(ge=1, le=MAX_INTERVALS)]
    """Number of intervals."""
    minutes: Annotated[float, Field(ge=0.001, le=366 * 24 * 60)] = 60
    """Length of one interval."""
    start: str | None = None
    """Time of the first interval. It picks the rows of a series table that has a time column."""
    timezone: str | None = None
    """The zone of times that state no offset, such as `Europe/Berlin`. Needed if the clocks change."""
    fixed_intervals: Annotated[int, Field(ge=1)] | None = None
    """A market fixes only this many intervals, and looks ahead over the rest. The next one starts there."""

    @property
    def hours(self) -> float:
        """Length of one interval."""
        return self.minutes / 60

    @property
    def period(self) -> int:
        """The intervals from the start of one market to that of the next."""
        return self.fixed_intervals or self.intervals

    def at(self, places: Sequence[int], intervals: int) -> Self:
        return self.model_copy(update={"intervals": len(places)})

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Callable[[Any], Any]) -> Any:
        """A horizon travels in briefs, and the first releases refuse a key that they do not know."""
        return {key: value for key, value in dump(self).items() if value or key != "fixed_intervals"}

    def _looks_ahead(self, scenario: "HasHorizon") -> Findings:
        if self.fixed_intervals and not scenario.recurs:
            yield Finding(("fixed_intervals",), "applies only to the peer-to-peer market", "Remove it")
        elif self.period > self.intervals:
            message = f"{self.period} is more than intervals = {self.intervals}"
            yield Finding(("fixed_intervals",), message, "Let intervals count the look-ahead too")

    rules: ClassVar[Rules] = (_looks_ahead,)


class HasHorizon(Protocol):
    """All that a device's rules may ask of the scenario."""

    recurs: ClassVar[bool]

    @property
    def horizon(self) -> Horizon: ...
