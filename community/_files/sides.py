"""Reads the host's folder, or an owner's. Each holds a copy of the market file, and one file of its own."""

from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._files.market import MARKET_FILE, PUBLIC_KEYS, Member, PublicMarket
from peerwatt.readers._series import Reading, parse_start
from peerwatt.scenario._cases import SCENARIO_FILE
from peerwatt.scenario._load import load_data, plain, read_toml
from peerwatt.scenario._market.billing import STAND_IN
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import Agent, MarketScenario
from peerwatt.scenario._plugins import check_plugins
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._rules import first_excess
from peerwatt.schema._wording import listing, show, suggest

HOST_FILE, OWNER_FILE = "host.toml", "agent.toml"
_OWN_TABLES = {HOST_FILE: ("feeder", "series", "agent"), OWNER_FILE: ("agent", "series", "home")}
_NOT_AN_OWNERS = ("community", "agent", "agent_table", "market")
_OF_THE_GRAPH = ("partners", "reputation")


def side_file(path: Path) -> Path | None:
    """The host's or the owner's file that this path names, or holds."""
    files = [path] if path.name in _OWN_TABLES else [path / name for name in _OWN_TABLES]
    # A host with no feeder has no file of its own.
    bare = (
        path / HOST_FILE if (path / MARKET_FILE).is_file() and not (path / SCENARIO_FILE).exists() else None
    )
    return next((file for file in files if file.is_file() and (file.parent / MARKET_FILE).is_file()), bare)


def folder_of(path: Path, name: str) -> Path:
    folder = path.parent if path.is_file() else path
    # A host with no feeder has nothing of its own but its key.
    for needed in (MARKET_FILE, OWNER_FILE) if name == OWNER_FILE else (MARKET_FILE,):
        if not (folder / needed).is_file():
            remedy = f"Give the folder that holds {name} and a copy of {MARKET_FILE}"
            raise InputError(Problem(str(folder), "", f"holds no {needed}", remedy))
    return folder


def load_market(folder: Path, day: int | None = None, data: dict[str, Any] | None = None) -> PublicMarket:
    """`data` stands in place of what the market file holds."""
    file = folder / MARKET_FILE
    data = read_toml(file) if data is None else plain(data)
    problems = [
        Problem(str(file), key, "does not belong in the public file", remedy)
        for key, remedy in (
            ("feeder", f"Move it to {HOST_FILE}"),
            ("series", "Write the values in, or give each series a file of its own"),
        )
        if key in data
    ]
    if "community" not in data:
        problems.append(
            Problem(str(file), "community", "is missing", "Give the host's address and key there")
        )
    if problems:
        raise InputError(problems)
    market = load_data(data, file, [], day=day)
    assert isinstance(market, PublicMarket)
    return market


def day_number(folder: Path, text: str | None) -> int | None:
    """`--day` is a date, or the number of horizons after the market file's."""
    if text is None or text.isdecimal():
        return None if text is None else int(text)
    horizon = load_market(folder).horizon
    try:
        wanted = date.fromisoformat(text)
    except ValueError:
        raise InputError(Problem("", "--day", f"is {show(text)}", "Give a date like 2025-06-30")) from None
    if horizon.start is None:
        raise InputError(
            Problem("", "--day", f"is a date, but {MARKET_FILE} has no horizon.start", "Add one")
        )
    first, days = parse_start(horizon.start).date(), round(horizon.period * horizon.hours / 24)
    if not days or wanted < first or (wanted - first).days % days:
        lasts = f"lasts {horizon.period * horizon.hours:g} hours"
        message = f"no market begins on {wanted}: the first begins on {first}, and {lasts}"
        raise InputError(Problem("", "--day", message, "Give another date, or a number"))
    return (wanted - first).days // days


def load_host(
    folder: Path,
    day: int | None = None,
    overrides: Iterable[str] = (),
    readings: list[Reading] | None = None,
    data: dict[str, Any] | None = None,
) -> PublicMarket:
    """The market with its feeder."""
    data = read_toml(folder / MARKET_FILE) if data is None else data
    public, file, notes = load_market(folder, day, data), folder / HOST_FILE, list[str]()
    if not file.exists():
        return public
    own = _own_tables(file, notes)
    expected = _expected(file, plain(data) | own, public, day, notes, readings) if "agent" in own else {}
    data = plain(data) | {key: table for key, table in own.items() if key != "agent"}
    if expected:
        listed = public.model_dump(include={"agent", "meter_only"}, exclude_defaults=True)
        data.pop("agent_table", None)
        data["agent"] = [
            plain(member | expected.get(member["id"], {}))
            for member in (*listed["agent"], *listed["meter_only"])
            if member["id"] != STAND_IN
        ]
    whole = load_data(data, file, notes, overrides, day=day, readings=readings)
    assert isinstance(whole, PublicMarket)
    if whole.market.partners == "nearest" and whole.feeder is None:
        raise InputError(Problem(str(file), "feeder", "is missing", 'market.partners = "nearest" needs one'))
    return whole.model_copy(update={"horizon": _same_horizon(public, whole, file)})


def _expected(
    file: Path,
    tables: dict[str, Any],
    market: PublicMarket,
    day: int | None,
    notes: list[str],
    readings: list[Reading] | None,
) -> dict[str, dict[str, Any]]:
    """The `absent_kw` of the members with only a meter, from the loads and plants that the host forecasts."""
    data = {key: tables[key] for key in tables if key in ("format_version", "horizon", "series", "agent")}
    homes = load_data(data, file, notes, day=day, readings=readings)
    assert isinstance(homes, MarketScenario)
    sizes = {member.id: member.connection_kw for member in market.meter_only}
    for home in homes.agent:
        if home.id not in sizes:
            message = f"{MARKET_FILE} lists no member {show(home.id)} without a key"
            raise InputError(Problem(str(file), "agent.id", message, suggest(home.id, sizes)))
        if home.is_steered or home.has_own_terms:
            message = f"{show(home.id)} has only a meter, so it takes only loads and plants"
            raise InputError(Problem(str(file), "agent", message, "Give it a key and a folder of its own"))
    drawn = {home.id: -home.idle_injection(homes.horizon)[:, 0] for home in homes.agent}
    return {id: {"absent_kw": kw.clip(-sizes[id], sizes[id])} for id, kw in drawn.items()}


def member_of(folder: Path, market: PublicMarket) -> Member:
    file = folder / OWNER_FILE
    agents = _own_tables(file, []).get("agent")
    if not isinstance(agents, list) or len(agents) != 1 or not isinstance(agents[0], dict):
        raise InputError(Problem(str(file), "agent", "must be given once", "Write one [[agent]] table"))
    if "id" not in agents[0]:
        raise InputError(Problem(str(file), "agent.id", "is missing", f"Give your id in {MARKET_FILE}"))
    members, id = {one.id: one for one in market.agent if not market.stands_in(one)}, str(agents[0]["id"])
    if any(member.id == id for member in market.meter_only):
        message = f"{MARKET_FILE} lists no key for {show(id)}, so the host stands in for it"
        raise InputError(Problem(str(file), "agent.id", message, "Ask the host to add your public_key"))
    if id not in members:
        message = f"{MARKET_FILE} lists no member {show(id)}"
        raise InputError(Problem(str(file), "agent.id", message, suggest(id, members)))
    return members[id]


def load_owner(
    folder: Path,
    day: int | None = None,
    overrides: Iterable[str] = (),
    readings: list[Reading] | None = None,
    public: dict[str, Any] | None = None,
) -> MarketScenario:
    """A scenario of this owner alone, under the market's horizon, tariff and scales.

    A service gives the `public` file's tables, and tells the host the owner's limits by itself.
    """
    by_hand = public is None
    public = read_toml(folder / MARKET_FILE) if public is None else plain(public)
    market, file, notes = load_market(folder, day, public), folder / OWNER_FILE, list[str]()
    member, own = member_of(folder, market), _own_tables(file, notes)
    if problems := list(_clashes(own["agent"][0], member, market, str(file))):
        raise InputError(problems)
    own.pop("home", None)  # That is the service's.
    own["agent"][0] |= member.model_dump(include={*PUBLIC_KEYS} - {"partners"}, exclude_defaults=True)
    rules = {key: value for key, value in public.get("market", {}).items() if key not in _OF_THE_GRAPH}
    rules |= {"power_scale_kw": power_scale(market), "price_scale": price_scale(market)}
    data = {key: value for key, value in public.items() if key not in _NOT_AN_OWNERS}
    data |= {"name": market.name, "market": rules, **own}
    data.get("sharing", {}).pop("error_kw", None)  # That is the stand-in's to bid.
    scenario = load_data(data, file, notes, overrides, day=day, readings=readings)
    assert isinstance(scenario, MarketScenario)
    check_plugins(scenario)
    notes = [*scenario.notes, *(_loose_limits(scenario, member, market) if by_hand else ())]
    if day and (listed := list(_written_out(own["agent"][0]))):
        notes.append(
            f"{OWNER_FILE} lists the figures of one day for {listing(listed, 4)}, and they serve again. "
            'To follow the days, take each from a table with kw = { series = "…" }'
        )
    return scenario.model_copy(
        update={"horizon": _same_horizon(market, scenario, file), "notes": tuple(notes)}
    )


def _written_out(agent: dict[str, Any]) -> Iterator[str]:
    """The kinds of device whose power is a list of numbers."""
    for kind in ("load", "pv", "wind"):
        if any(isinstance(device.get("kw"), list) for device in agent.get(kind, ())):
            yield kind


def _loose_limits(own: MarketScenario, member: Member, market: PublicMarket) -> Iterator[str]:
    """The host knows no tariff but that of the market file."""
    if not (market.sharing and market.grid and own.grid):
        return
    known, true = member.sharing_limits(market.grid), own.agent[0].sharing_limits(own.grid)
    for key, limit, low, high in (
        ("buy_price", "pays_at_most", known.buy_price, true.buy_price),
        ("sell_price", "earns_at_least", true.sell_price, known.sell_price),
    ):
        if first_excess(low, high):
            yield f"a shared kWh may be worse than your own {key}: ask the host to set your {limit}"


def stand_in_of(market: PublicMarket) -> MarketScenario:
    """The stand-in's own scenario, from the host's market."""
    kw = sum(
        (one.idle_injection(market.horizon)[:, 0] for one in market.meter_only),
        np.zeros(market.horizon.intervals),
    )
    agent = {
        "id": STAND_IN,
        "connection_kw": market.agent[-1].connection_kw,
        "load": [{"kw": (-kw).clip(min=0)}],
        "pv": [{"kw": kw.clip(min=0), "curtailable": False}],
        "forecast_error": market.hedges(),
    }
    return alone_in(market, plain(agent))


def alone_in(market: PublicMarket, agent: Agent | dict[str, Any]) -> MarketScenario:
    """A scenario of this agent alone, under the market's horizon, tariff and scales."""
    scales = {"power_scale_kw": power_scale(market), "price_scale": price_scale(market)}
    rules = market.market.model_dump(exclude=set(_OF_THE_GRAPH)) | scales
    shared = market.model_dump(include={"format_version", "name", "currency", "horizon", "grid", "runtime"})
    return MarketScenario.model_validate(shared | {"market": rules, "agent": [agent]})


def _own_tables(file: Path, notes: list[str]) -> dict[str, Any]:
    data, allowed = read_toml(file, notes), ("format_version", *_OWN_TABLES[file.name])
    remedy = f"It takes only {listing(allowed)}" + ". Devices go in [[agent.KIND]]" * (
        file.name == OWNER_FILE
    )
    problems = [Problem(str(file), key, "does not belong here", remedy) for key in data if key not in allowed]
    if "format_version" not in data:
        problems.append(Problem(str(file), "format_version", "is missing", "Add format_version = 1"))
    if problems:
        raise InputError(problems)
    return data


def _clashes(own: dict[str, Any], member: Member, market: PublicMarket, file: str) -> Iterator[Problem]:
    for key in filter(own.__contains__, PUBLIC_KEYS):
        yield Problem(file, f"agent.{key}", f"is public, so it comes from {MARKET_FILE}", "Remove it here")
    if ("trader" in own) != member.trader:
        message = f"must be given if, and only if, {MARKET_FILE} lists this member with trader = true"
        yield Problem(file, "agent.trader", message, "Ask the host to change its entry")
    for key in ("buy_price", "sell_price"):
        if key in own and not (market.grid and market.community.own_tariffs):
            why = "community.own_tariffs = false" if market.grid else "no [grid]"
            yield Problem(file, f"agent.{key}", f"is given, but {MARKET_FILE} has {why}", "Remove it")


def _same_horizon(market: PublicMarket, own: MarketScenario, file: Path) -> Any:
    """A table of one side's may show a clock change that the market file knows nothing of."""
    if own.horizon.intervals != market.horizon.intervals:
        message = f"makes this day {own.horizon.intervals} intervals long, not {market.horizon.intervals}"
        raise InputError(Problem(str(file), "series", message, f"{MARKET_FILE} needs a horizon.timezone"))
    return market.horizon
