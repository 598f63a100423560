"""What the market's network manager is handed, and what it hands back."""

from typing import Any

from pydantic import Field, field_serializer

from peerwatt.coordinator._market.rules import PublicBrief, SignedOutput
from peerwatt.scenario._market.schema import MarketFeeder
from peerwatt.schema._values import Record


class Connection(Record):
    """An agent as the manager knows it. Arrays are [intervals, 2]."""

    id: str
    bus: str
    phase: str | None = None
    idle: list[list[float]]
    """What it injects when nobody steers its devices."""
    partners: list[str] | int | None = None
    """A stored brief may give only their number. Complaints then exclude nobody."""
    target: list[list[float]] | None = None
    price: list[list[float]] | None = None
    """With `target`, where an earlier market left it."""


class ManagerBrief(PublicBrief):
    feeder: MarketFeeder
    agents: list[Connection]
    absent: list[str] | None = None
    """In a community, the members who did not join."""

    @field_serializer("feeder")
    def _short(self, feeder: MarketFeeder) -> Any:
        return feeder.model_dump(exclude_defaults=True)


class ManagerOutput(SignedOutput):
    out: dict[str, str]
    """The agents that have left the market, each with the cause."""
    prices: dict[str, list[list[list[float]]]] | None = None
    """Each part of the price, [intervals, 2, buses]."""
    inexact: list[int] = Field(default_factory=list)
    """The intervals in which a relaxation had to be tightened."""
    injections: dict[str, list[list[float]]] | None = None
    """In a community, what each member said that it would inject in the round that the market closed on."""
