"""Faults in a scenario's keys: pydantic's errors in our words, and where in the files each key stands."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._rules import Finding, Loc
from peerwatt.schema._wording import closest, key_part, show, suggest


class Faults(ValueError):
    """What is wrong with the value being validated. Findings lie under it, and problems in another file."""

    def __init__(self, *faults: Finding | Problem) -> None:
        super().__init__("; ".join(fault.message for fault in faults))
        self.faults = faults

    def under(self, loc: Loc) -> list[Finding | Problem]:
        """The faults, given where the value stands. A place that starts with `..` is a sibling's."""
        return [
            fault._replace(loc=loc[:-1] + fault.loc[1:] if fault.loc[:1] == ("..",) else loc + fault.loc)
            if isinstance(fault, Finding)
            else fault
            for fault in self.faults
        ]


class Fault(Faults):
    def __init__(self, message: str, remedy: str, under: Loc = ()) -> None:
        super().__init__(Finding(under, message, remedy))


class Skipped(Faults):
    """The value cannot be judged, because of a fault that is reported elsewhere."""


_KINDS = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "tuple": "a list",
    "list": "a list",
    "model": "a table",
    "dict": "a table",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def findings(error: ValidationError, root: type[BaseModel]) -> Iterator[Finding | Problem]:
    """A misspelt key is reported once, and not as missing too."""
    errors = error.errors()
    meant = {
        (*each["loc"][:-1], closest(str(each["loc"][-1]), _keys(root, each["loc"][:-1])))
        for each in errors
        if each["type"] == "extra_forbidden"
    }
    for each in errors:
        loc, cause = each["loc"], each.get("ctx", {}).get("error")
        if isinstance(cause, Faults):
            yield from cause.under(loc)
        elif each["type"] == "too_short" and each["input"]:
            continue  # It is short only of the entries that failed.
        elif each["type"] != "missing" or loc not in meant:
            yield Finding(loc, *_reword(each, root))


def _reword(error: ErrorDetails, root: type[BaseModel]) -> tuple[str, str]:
    kind, loc, value, context = error["type"], error["loc"], error["input"], error.get("ctx", {})
    name = str(loc[-1]) if loc else ""
    header = ".".join(part for part in loc if isinstance(part, str))
    if kind == "extra_forbidden":
        return "unknown key", suggest(name, _keys(root, loc[:-1]))
    if kind == "missing":
        return "is missing", "Add format_version = 1 at the top" if loc == ("format_version",) else "Add it"
    if kind == "literal_error":
        choices = str(context["expected"]).replace("'", '"')
        match = closest(value, choices.split('"')[1::2]) if isinstance(value, str) else None
        return (
            f"must be {choices}, not {show(value)}",
            f"Did you mean {show(match)}?" if match else "Choose one",
        )
    if kind == "finite_number":
        return f"must be a finite number, not {show(value)}", "Give a number"
    for bound, words in _BOUNDS.items():
        if bound in context:
            limit = f"{context[bound]:,}".removesuffix(".0")
            remedy = "Raise it" if bound.startswith("g") else "Lower it"
            return f"must be {words} {limit}, not {show(value)}", remedy
    if kind == "too_short":
        return f"has too few entries: it needs {context['min_length']}", "Add more"
    if expected := _KINDS.get(kind.partition("_")[0]):
        if expected == "a list" and isinstance(value, dict):
            return "must be a list of tables", f"Write [[{header}]], with two brackets"
        if expected == "a table" and isinstance(value, list):
            return "must be one table", f"Write [{header}], with one bracket"
        return f"must be {expected}, not {show(value)}", f"Give {expected}"
    return error["msg"].removeprefix("Value error, "), "Correct it"


def model_in(annotation: Any) -> type[BaseModel] | None:
    """The kind of table that a field holds, alone or in a list."""
    if get_origin(annotation) is None:
        return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
    if get_origin(annotation) in (tuple, list, Annotated, Union, UnionType):
        return next(filter(None, map(model_in, get_args(annotation))), None)
    return None


def _keys(root: type[BaseModel], loc: Loc) -> list[str]:
    model: type[BaseModel] | None = root
    for part in loc:
        if model and part in model.model_fields:
            model = model_in(model.model_fields[str(part)].annotation)
    return list(model.model_fields) if model else []


def label(entry: Any) -> str | None:
    """What an entry of a list goes by in keys: its id, or else its name."""
    name = entry.get("id", entry.get("name")) if isinstance(entry, Mapping) else None
    return str(name) if isinstance(name, str | int) and not isinstance(name, bool) else None


@dataclass
class Origins:
    """Gives each finding its file, and its key as `--set` would spell it."""

    file: str
    data: Mapping[str, Any]
    elsewhere: dict[Loc, tuple[str, str]] = field(default_factory=dict)
    """The file, and the place in it, of keys that came from an option or a table."""
    excused: set[Loc] = field(default_factory=set)
    """Keys that are at fault only because of a fault that is reported elsewhere."""

    def error(self, faults: list[Finding | Problem]) -> InputError:
        faults = [fault for fault in faults if isinstance(fault, Problem) or fault.loc not in self.excused]
        return InputError(dict.fromkeys(map(self._problem, faults)))

    def _problem(self, fault: Finding | Problem) -> Problem:
        if isinstance(fault, Problem):
            return fault if fault.file else Problem(self.file, fault.key, fault.message, fault.remedy)
        prefixes = (fault.loc[:length] for length in range(len(fault.loc), 0, -1))
        file, place = next(filter(None, map(self.elsewhere.get, prefixes)), (self.file, ""))
        key = self._key(fault.loc)
        return Problem(file, f"{place} ({key})" if place else key, fault.message, fault.remedy)

    def _key(self, loc: Loc) -> str:
        key = ""
        node: Any = self.data
        for part in loc:
            if isinstance(part, str):
                node = node.get(part) if isinstance(node, Mapping) else None
                key += f".{key_part(part)}"
                continue
            entries = node if isinstance(node, list) else []
            node = entries[part] if part < len(entries) else None
            if (name := label(node)) is not None:
                key += f".{key_part(name)}"
            else:
                # A bare number here would be taken for an id.
                key += f"[{part}]" if key == ".agent" or any(map(label, entries)) else f".{part}"
        return key[1:]
