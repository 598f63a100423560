"""What each scheme adds to a report."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar, TypeAlias

from peerwatt.outcome._report.blocks import Block, Card
from peerwatt.outcome._stored import StoredResult

Topics: TypeAlias = dict[str, Callable[[], Iterable[Block]]]


class SchemeReport(ABC):
    name: ClassVar[str]
    questions: ClassVar[tuple[str, ...]]
    """Those that `cards` answers, which a run that did not clear leaves open."""

    def __init__(self, result: StoredResult) -> None:
        self.result = result
        self.summary = result.summary
        self.horizon = result.scenario.horizon
        self.currency = result.scenario.currency
        self.per_kwh = f"{self.currency}/kWh"

    @property
    def stands(self) -> bool:
        """Whether the tables hold what the participants agreed on."""
        return bool(self.summary["status"] == "converged")

    @abstractmethod
    def cards(self) -> list[Card]:
        """The answers for a result that stands."""

    @abstractmethod
    def topics(self) -> Topics:
        """Each section's title and blocks. A section with no blocks is left out."""
