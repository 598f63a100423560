"""What each scheme supplies so that its runs can be stored and judged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, TypeVar

from pydantic import ValidationError

from peerwatt.protocol._record import RunRecord
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._values import Record

R = TypeVar("R", bound=Record)
SIGNATURES = "signatures.json"
Status: TypeAlias = Literal["converged", "not_converged", "infeasible", "interrupted"]


@dataclass(frozen=True)
class Table:
    """One CSV file. Cells hold text, numbers or None."""

    columns: tuple[str, ...]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Outcome:
    """What a scheme makes of its participants' outputs."""

    status: Status
    rounds: int
    reason: str = ""
    """Why it did not clear, naming the agent or limit at fault where that is known."""
    total_cost: float | None = None
    traded_kwh: float = 0.0
    cut_links: Sequence[tuple[str, str]] = ()
    expelled: Sequence[str] = ()
    absent: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of `summary.json`."""
    headlines: Sequence[str] = ()
    """The few lines that `run` ends with."""
    warnings: Sequence[str] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    """By file name, such as `trades.csv`."""
    documents: Mapping[str, Any] = field(default_factory=dict)
    """JSON files by name."""


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. It passes when there are no failures."""

    figures: Mapping[str, Any]
    failures: Sequence[str]
    unchecked: Sequence[str] = ()
    """The checks that this folder does not hold enough to make."""

    @property
    def ok(self) -> bool:
        return not self.failures


def outputs_as(kind: type[R], record: RunRecord, ids: Iterable[str]) -> dict[str, R]:
    """The outputs of those of these participants that finished."""
    outputs, typed = record.outputs, {}
    for id in filter(outputs.__contains__, ids):
        try:
            typed[id] = kind.model_validate(outputs[id])
        except ValidationError as error:
            flaws = ((".".join(map(str, flaw["loc"])), flaw["msg"]) for flaw in error.errors()[:5])
            raise InputError(Problem(f"the output of {id}", *flaw) for flaw in flaws) from None
    return typed
