"""The market file that a community's host publishes.

It is a scenario whose agents have no devices. So the scales, the links and every participant's brief follow
from it just as they do from a whole scenario. The host adds the feeder, and each owner its own devices.
"""

import hashlib
import json
import re
from collections.abc import Collection, Iterator
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PositiveFloat

from peerwatt.devices._kinds import KINDS
from peerwatt.protocol._codec import as_json
from peerwatt.protocol._keys import curve_public
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.contract import Contracted
from peerwatt.scenario._market.schema import Agent, MarketScenario, Unsteered
from peerwatt.schema._rules import Finding, Findings, Rules
from peerwatt.schema._values import Horizon, Section, Series, peak, spread
from peerwatt.schema._wording import key_part, show

MARKET_FILE = "market.toml"
PRIVATE_KEYS = (*Contracted.model_fields, *KINDS)
PUBLIC_KEYS = (
    "bus",
    "phase",
    "partners",
    "role",
    "community",
    "reliability_weight",
    "share",
    "connection_kw",
)
"""With `id` and `trader`, these two lists hold every key of an agent."""
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})")
_CLOCK = re.compile(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d)?")


def is_address(text: str) -> bool:
    return bool((found := _ADDRESS.fullmatch(text)) and 0 < int(found[2]) < 2**16)


def _key_faults(key: str, text: str) -> Findings:
    try:
        curve_public(text)
    except ValueError as error:
        yield Finding((key,), f"is {error}", "Give what `peerwatt keygen` printed")


class Community(Section):
    address: str
    """Where the members reach the host's bus, as `HOST:PORT`."""
    host_key: str
    """The host's public key."""
    closes_at: str | None = None
    """The time on the clock, such as `"12:00"`, by which members must have joined. In `horizon.timezone`."""
    closes_after_s: PositiveFloat = 600
    """Without `closes_at`, how long after its start the host waits for the members."""
    own_tariffs: bool = True
    """Whether owners may have a `buy_price` and a `sell_price` of their own. That needs `[grid]`."""
    clear_every_minutes: Annotated[int, Field(ge=15, le=1440)] = 1440
    """With `--serve`, how often a market clears. It divides the day, and holds whole intervals."""
    look_ahead_hours: Annotated[float, Field(ge=0, le=168)] | None = None
    """With `--serve`, how far a market plans beyond that. By default the horizon's look-ahead, or 24."""

    def _well_formed(self, _: object) -> Findings:
        if not is_address(self.address):
            yield Finding(("address",), f"{show(self.address)} is no address", "Write HOST:PORT")
        if self.closes_at is not None and not _CLOCK.fullmatch(self.closes_at):
            yield Finding(
                ("closes_at",), f"{show(self.closes_at)} is no time of day", 'Write it like "12:00"'
            )
        yield from _key_faults("host_key", self.host_key)

    rules: ClassVar[Rules] = (_well_formed,)


class Member(Agent):
    connection_kw: PositiveFloat
    """The most that it can draw or feed in."""
    public_key: str | None = None
    """What the owner's `peerwatt keygen` printed. Under `[sharing]`, a member with only a meter has none."""
    absent_kw: Series = 0.0
    """What it is taken to draw while it is absent or expelled. Feeding in is negative."""
    expected_kw: Series | None = None
    """A service's own forecast, in place of `absent_kw`. Only the host has it."""
    trader: bool = False  # type: ignore[assignment]
    """Whether the owner's file makes it a trader."""
    pays_at_most: Series | None = None
    """For a shared kWh with its fee, if its own tariff is below `grid.buy_price`."""
    earns_at_least: Series | None = None
    """For a shared kWh after its fee, if its own tariff is above `grid.sell_price`."""

    def sharing_limits(self, grid: Grid) -> Grid:
        own = {"buy_price": self.pays_at_most, "sell_price": self.earns_at_least}
        return grid.model_copy(update={key: price for key, price in own.items() if price is not None})

    @property
    def idle_kw(self) -> Series:
        return self.absent_kw if self.expected_kw is None else self.expected_kw

    def idle_injection(self, horizon: Horizon) -> Floats:
        return np.column_stack([0.0 - spread(self.idle_kw, horizon.intervals), np.zeros(horizon.intervals)])

    def _only_public(self, _: object) -> Findings:
        for key in PRIVATE_KEYS:
            if getattr(self, key) != Agent.model_fields[key].default:
                yield Finding((key,), "is private, and this file is public", "Move it to the owner's file")
        if peak(self.absent_kw) > self.connection_kw:
            yield Finding(("absent_kw",), "is more than connection_kw", "Lower it")
        if self.public_key is not None:
            yield from _key_faults("public_key", self.public_key)

    rules: ClassVar[Rules] = (_only_public,)


class PublicMarket(MarketScenario):
    name: str = "community"
    community: Community
    agent: Annotated[tuple[Member, ...], Field(min_length=1)]
    meter_only: tuple[Member, ...] = ()
    """The loader moves the members that have no key here, and puts the stand-in in their place."""

    sees_devices: ClassVar[bool] = False

    @property
    def metered(self) -> bool:
        return self.grid is not None and (self.community.own_tariffs or super().metered)

    @property
    def keys(self) -> dict[str, str]:
        return {member.id: member.public_key.lower() for member in self.agent if member.public_key}

    @property
    def members(self) -> list[Agent]:
        return [*super().members, *self.meter_only]

    def with_stand_in(self) -> Self:
        """It signs with the host's key. On the feeder, those that it stands for stay at their own buses."""
        unkeyed = tuple(member for member in self.agent if member.public_key is None)
        meter_only, feeder = (*self.meter_only, *unkeyed), self.feeder
        sizes = [
            *(member.connection_kw for member in meter_only),
            *(one.reach().drawn for one in self.hedges()),
        ]
        if not sizes:
            return self
        stand_in = Member(
            id=STAND_IN,
            bus=feeder and feeder.network.slack,
            connection_kw=sum(sizes) or 1.0,
            public_key=self.community.host_key,
        )
        if feeder:
            wired = (
                Unsteered(bus=str(one.bus), phase=one.phase, kw=np.negative(one.idle_kw).tolist())
                for one in unkeyed
            )
            feeder = feeder.model_copy(update={"unsteered": (*feeder.unsteered, *wired)})
        keyed = (member for member in self.agent if member.public_key and not self.stands_in(member))
        return self.model_copy(
            update={"agent": (*keyed, stand_in), "meter_only": meter_only, "feeder": feeder}
        )

    def view(self) -> dict[str, Any]:
        """What all copies must agree on. How a copy is laid out or commented plays no part."""
        the_hosts: Any = {
            "feeder": True,
            "notes": True,
            "meter_only": {"__all__": {"absent_kw", "expected_kw"}},
            "agent": {
                at: {"bus" if self.stands_in(one) else "expected_kw"} for at, one in enumerate(self.agent)
            },
        }
        view: dict[str, Any] = as_json(
            self.as_compared().model_dump(exclude_defaults=True, exclude=the_hosts)
        )
        return view

    def without(self, absent: Collection[str]) -> Self:
        """Those members stay on the feeder, but have no links."""
        members = (one.model_copy(update={"partners": ()}) if one.id in absent else one for one in self.agent)
        return self.model_copy(update={"agent": tuple(members)})

    def _keys_differ(self, _: object) -> Findings:
        holders = {self.community.host_key.lower(): "the host"}
        for at, member in enumerate(self.agent):
            key = (member.public_key or "").lower()
            if self.stands_in(member):
                if key != self.community.host_key.lower():
                    yield Finding(("agent", at, "id"), "is taken under [sharing]", "Choose another")
            elif not key and not self.sharing:
                remedy = (
                    "Give what `peerwatt keygen` printed. Under [sharing], a member may have only a meter"
                )
                yield Finding(("agent", at, "public_key"), "is missing", remedy)
            elif key and (holder := holders.setdefault(key, show(member.id))) != show(member.id):
                yield Finding(
                    ("agent", at, "public_key"), f"is the key of {holder} too", "Each needs its own"
                )

    def _has_price_scale(self, _: object) -> Findings:
        priced = self.grid and (peak(self.grid.buy_price) or peak(self.grid.sell_price))
        if not priced and self.market.price_scale is None:
            remedy = "With no tariff in [grid], give a typical price of a kWh"
            yield Finding(("market", "price_scale"), "is missing", remedy)

    def _bills_the_fixed(self, _: object) -> Findings:
        if self.horizon.fixed_intervals and not self.sharing:
            remedy = "Add [sharing], which bills by the meters and not by the plan"
            yield Finding(("horizon", "fixed_intervals"), "needs [sharing] in a community", remedy)

    def _partners_have_agents(self, _: object) -> Findings:
        unkeyed = {member.id for member in self.agent if member.public_key is None}
        for at, member in enumerate(self.agent):
            for name in unkeyed.intersection(member.partners or ()):
                message = f"{show(name)} has only a meter"
                yield Finding(("agent", at, "partners"), message, "Remove it: all trade with the stand-in")

    rules: ClassVar[Rules] = (_keys_differ, _has_price_scale, _bills_the_fixed, _partners_have_agents)


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value)).hexdigest()


def canonical(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def differing_keys(one: Any, other: Any, path: str = "") -> Iterator[str]:
    """Where two views differ, spelt as for `--set`."""
    if path == "agent" and isinstance(one, list) and isinstance(other, list) and one != other:
        one, other = ({str(member.get("id")): member for member in side} for side in (one, other))
        if one == other:
            yield "the order of the agents"
    if isinstance(one or other, dict) and isinstance(other or one, dict):
        one, other = one or {}, other or {}
        for key in {**one, **other}:
            inner = f"{path}.{key_part(key)}".lstrip(".")
            if path == "agent" and (key not in one or key not in other):
                yield inner
            else:
                yield from differing_keys(one.get(key), other.get(key), inner)
    elif one != other:
        yield path
