"""The context under which a user's scenario is validated: strict types, with references and networks read in.

If the first pass fails, a second one salvages: it builds the scenario without the fields that are at fault,
so that the checks across fields can still judge all the rest.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError, ValidationInfo

from peerwatt.feeder._model import Feeder
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._references import ForecastReference, SampleReference
from peerwatt.readers._series import SeriesReader, Shelf
from peerwatt.readers._tables.facts import Kind
from peerwatt.scenario._common import FeederSection
from peerwatt.scenario._feeder_edits import EDIT_KEYS, check_inline, edit_feeder
from peerwatt.scenario._forecast import Forecaster, Sight
from peerwatt.schema._errors import InputError
from peerwatt.schema._faults import Fault, Faults, Skipped, findings
from peerwatt.schema._limits import MAX_MAGNITUDE, MAX_VALUES
from peerwatt.schema._values import Horizon, Section
from peerwatt.schema._wording import closest, show

_S = TypeVar("_S", bound=Section)
_BROKEN = object()
_SIGNS = {"load": -1, "renewable": 1}
_SERIES_FORMS = 'Give a number, a list with one number an interval, or { series = "column" }'


@dataclass(frozen=True)
class _Network:
    """Marks a feeder's `network` field, which is filled once the keys before it are validated."""

    given: Any


class FileResolver:
    def __init__(self, base: Path, shelf: Shelf | None = None, sight: Sight = "stated") -> None:
        self.base, self.shelf, self.forecaster = base, shelf or Shelf(), Forecaster(sight)
        self._sign = 0
        """Of the `kw` of the table that is being read, in its owner's injection."""
        self.horizon: Horizon | None = None
        self.reader: SeriesReader | None = None
        """None until the horizon and `[series]` are known to be sound."""
        self._salvaging = False
        self._key = ""
        """Of the field that is being read."""
        self._sunlit = False
        """Whether that field lies within a PV plant."""
        self._values = 0

    def locate(self, path: str) -> Path:
        return locate(self.base, path)

    def read(self, kind: type[_S], data: Any) -> _S:
        """One table by itself. Raises `Faults`."""
        salvaging, self._salvaging = self._salvaging, False
        try:
            return kind.model_validate(data, context=self)
        except ValidationError as error:
            raise Faults(*findings(error, kind)) from None
        finally:
            self._salvaging = salvaging

    def salvage(self, kind: type[_S], data: Any) -> _S | None:
        """What can be built of it. Fields at fault are left unset, so reading one raises AttributeError."""
        self._salvaging, self._values = True, 0
        try:
            return kind.model_validate(data, context=self)
        except (ValidationError, AttributeError, TypeError):
            return None
        finally:
            self._salvaging = False

    def table(self, kind: type[Section], data: Any, validate: Callable[[Any], Any]) -> Any:
        if not isinstance(data, Mapping):
            return validate(data)
        data = dict(data)
        self._sign = _SIGNS.get(getattr(kind, "cost_group", ""), 0)
        if self.horizon and self.reader and (calendar := self.reader.calendar):
            own = {
                key: data[key]
                for key in getattr(kind, "interval_keys", ())
                if type(data.get(key)) is int and data[key] > 0
            }
            data |= {key: calendar.interval(number, self.horizon.period) for key, number in own.items()}
        if issubclass(kind, FeederSection):
            data["network"] = _Network(data.get("network"))
        if kind.model_config.get("extra") == "allow":
            data |= self._extras(kind, data)
        section = validate(_patched(kind, data) if self._salvaging else data)
        if issubclass(kind, FeederSection):
            section = section.model_copy(update={key: kind.model_fields[key].default for key in EDIT_KEYS})
        for key in [key for key, value in vars(section).items() if value is _BROKEN]:
            del vars(section)[key]
        return section

    def field(self, value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        if value is _BROKEN:
            return value
        self._key, sunlit = info.field_name or "", self._sunlit
        self._sunlit = sunlit or self._key == "pv"
        try:
            if isinstance(value, _Network):
                return self._network(value.given, validate, info.data)
            if isinstance(value, date | time):
                value = value.isoformat()
            result = validate(value)
            _refuse_coercion(value, result)
            return result
        except (ValueError, AttributeError, TypeError):
            if self._salvaging:
                return _BROKEN
            raise
        finally:
            self._sunlit = sunlit

    def series(self, value: Any) -> float | tuple[float, ...]:
        key, values = self._key, self._series(value)
        if self.reader and key in ("buy_price", "sell_price"):
            self.reader.compare_price(key, np.atleast_1d(values), from_table=isinstance(value, Mapping))
        return values

    def _series(self, value: Any) -> float | tuple[float, ...]:
        if isinstance(value, Mapping):
            key, sign = self._key, self._sign * (self._key == "kw")
            kind: Kind = "pv" if self._sunlit and key == "kw" else kind_of(key)
            reference = self.read(ForecastReference, value)
            with self._reading() as reader:
                return self._numbers(self.forecaster.series(reader, reference, key, kind, sign))
        if isinstance(value, list | tuple):
            return self._listed(value)
        if not _is_number(value):
            raise Fault(f"cannot be {show(value)}", _SERIES_FORMS)
        _check_size(value)
        return float(value)

    def samples(self, value: Any) -> tuple[tuple[float, ...], ...]:
        if isinstance(value, Mapping):
            kind, reference = kind_of(self._key), self.read(SampleReference, value)
            with self._reading() as reader:
                return tuple(map(self._numbers, reader.samples(reference, kind)))
        if not isinstance(value, list | tuple) or not all(isinstance(row, list | tuple) for row in value):
            remedy = 'Give one list of numbers a day, or { series = "column", days = 40 }'
            raise Fault(f"must be a list of lists, not {show(value)}", remedy)
        return tuple(self._listed(row, f"sample {number} ") for number, row in enumerate(value))

    @contextmanager
    def _reading(self) -> Iterator[SeriesReader]:
        if self.reader is None:
            raise Skipped
        try:
            yield self.reader
        except InputError as error:
            raise Faults(*error.problems) from None

    def _listed(self, values: list[Any] | tuple[Any, ...], subject: str = "") -> tuple[float, ...]:
        if self.horizon and len(values) not in (self.horizon.intervals, self.horizon.period):
            message = (
                f"{subject}has {len(values)} values, but the horizon has {self.horizon.intervals} intervals"
            )
            raise Fault(message, "Give one value an interval")
        for interval, value in enumerate(values):
            if not _is_modest(value):
                message = f"{subject}holds {show(value)} in interval {interval}"
                raise Fault(message, f"Give a finite number, of at most {MAX_MAGNITUDE:g} in size")
        numbers, reader = np.array(values, dtype=float), self.reader
        if reader and self.horizon:
            fixed, ahead = np.split(numbers, [self.horizon.period])
            numbers = reader.continued(
                np.r_[reader.calendar.listed(fixed) if reader.calendar else fixed, ahead]
            )
        return self._numbers(numbers)

    def _numbers(self, values: NDArray[np.float64]) -> tuple[float, ...]:
        _check_size(float(np.abs(values).max(initial=0)))
        if self._values > MAX_VALUES:
            raise Skipped
        self._values += len(values)
        if self._values > MAX_VALUES:
            self.reader = None
            raise Fault(f"the series pass the limit of {MAX_VALUES:,} numbers here", "Shorten the horizon")
        return tuple(values.tolist())

    def _extras(self, kind: type[Section], data: dict[str, Any]) -> dict[str, Any]:
        """The series among a plug-in's keys, as lists. One that is written out follows the horizon too."""
        resolved, lengths = {}, (self.horizon.intervals, self.horizon.period) if self.horizon else ()
        for key, value in data.items():
            listed = isinstance(value, list) and len(value) in lengths and all(map(_is_modest, value))
            if key not in kind.model_fields and (
                listed or (isinstance(value, Mapping) and "series" in value)
            ):
                try:
                    self._key = key
                    numbers = np.asarray(self.series(value)).tolist()
                except Faults as error:
                    raise Faults(*error.under((key,))) from None
                resolved[key] = value if numbers == value else numbers  # Whole numbers stay whole.
        return resolved

    def _network(self, value: Any, validate: Callable[[Any], Any], section: dict[str, Any]) -> Feeder:
        sound = {key: each for key, each in section.items() if each is not _BROKEN}
        if "path" not in sound:
            raise Skipped
        if value is not None:
            if sound["path"] is not None:
                raise Fault("is given beside path", "Keep one of the two")
            return edit_feeder(check_inline(validate(value)), sound)
        if sound["path"] is None:
            raise Fault("is missing", "Name the network's file or folder", under=("..", "path"))
        return edit_feeder(self._read_network(self.locate(sound["path"])), sound)

    def _read_network(self, path: Path) -> Feeder:
        try:
            if path not in self.shelf.networks:
                self.shelf.networks[path] = read_feeder(path)
        except InputError as error:
            if not path.exists():
                message = f"there is no file or folder {path}"
                raise Fault(
                    message, "Paths are relative to the scenario file", under=("..", "path")
                ) from None
            raise Faults(*error.problems) from None
        return self.shelf.networks[path]


def kind_of(key: str) -> Kind:
    """Keys carry their units in their names."""
    if key.endswith(("price", "_fee")) or key.startswith(("cost", "utility_")):
        return "price"
    return "power" if key.endswith(("kw", "kvar", "samples", "errors")) else "other"


def locate(base: Path, path: str) -> Path:
    """A path of the scenario file. It may have been written on Windows."""
    try:
        found = base / Path(path).expanduser()
        return base / path.replace("\\", "/") if "\\" in path and not found.exists() else found
    except (OSError, RuntimeError):
        return base / path


def _patched(kind: type[Section], data: dict[str, Any]) -> dict[str, Any]:
    """Without unknown keys, and with the fields that are missing or misspelt marked as broken."""
    fields = kind.model_fields
    unknown = [] if kind.model_config.get("extra") == "allow" else [key for key in data if key not in fields]
    meant = {closest(str(key), fields) for key in unknown}
    broken = {name: _BROKEN for name, spec in fields.items() if spec.is_required() or name in meant}
    return broken | {key: value for key, value in data.items() if key not in unknown}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_modest(value: Any) -> bool:
    return _is_number(value) and abs(value) <= MAX_MAGNITUDE


def _check_size(number: float) -> None:
    if not abs(number) <= MAX_MAGNITUDE:
        raise Fault(
            f"must be finite and at most {MAX_MAGNITUDE:g} in size, not {show(number)}", "Give a real figure"
        )


def _refuse_coercion(given: Any, result: Any) -> None:
    """Pydantic reads "12" and true as numbers, and 1 as true. Only whole numbers may stand for text."""
    if isinstance(result, bool):
        if not isinstance(given, bool):
            raise Fault(f"must be true or false, not {show(given)}", "Write true or false, without quotes")
    elif isinstance(result, int | float):
        if not _is_number(given):
            raise Fault(f"must be a number, not {show(given)}", "Write a number, without quotes")
        _check_size(result)
    elif isinstance(result, str):
        if isinstance(given, bool | float):
            raise Fault(f"must be text, not {show(given)}", "Put it in quotes")
    elif isinstance(result, tuple) and isinstance(given, list | tuple):
        for each, made in zip(given, result, strict=False):
            if type(each) is not type(made):
                _refuse_coercion(each, made)
