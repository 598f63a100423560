"""Reads the host's folder, or an owner's. Each holds a copy of the market file, and one file of its own."""

from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

from peerwatt.community._files.market import MARKET_FILE, PUBLIC_KEYS, Member, PublicMarket
from peerwatt.readers._series import Reading, parse_start
from peerwatt.scenario._load import load_data, read_toml
from peerwatt.scenario._market.scales import power_scale, price_scale
from peerwatt.scenario._market.schema import MarketScenario
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import listing, show, suggest

HOST_FILE, OWNER_FILE = "host.toml", "agent.toml"
_OWN_TABLES = {HOST_FILE: ("feeder", "series"), OWNER_FILE: ("agent", "series")}
_NOT_AN_OWNERS = ("community", "agent", "agent_table", "market")
_OF_THE_GRAPH = ("partners", "reputation")


def side_file(path: Path) -> Path | None:
    """The host's or the owner's file that this path names, or holds."""
    files = [path] if path.name in _OWN_TABLES else [path / name for name in _OWN_TABLES]
    return next((file for file in files if file.is_file() and (file.parent / MARKET_FILE).is_file()), None)


def folder_of(path: Path, name: str) -> Path:
    folder = path.parent if path.is_file() else path
    # A host with no feeder has nothing of its own but its key.
    for needed in (MARKET_FILE, OWNER_FILE) if name == OWNER_FILE else (MARKET_FILE,):
        if not (folder / needed).is_file():
            remedy = f"Give the folder that holds {name} and a copy of {MARKET_FILE}"
            raise InputError(Problem(str(folder), "", f"holds no {needed}", remedy))
    return folder


def load_market(folder: Path, day: int | None = None) -> PublicMarket:
    file = folder / MARKET_FILE
    data = read_toml(file)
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
    folder: Path, day: int | None = None, overrides: Iterable[str] = (), readings: list[Reading] | None = None
) -> PublicMarket:
    """The market with its feeder."""
    public, file, notes = load_market(folder, day), folder / HOST_FILE, list[str]()
    if not file.exists():
        return public
    data = read_toml(folder / MARKET_FILE) | _own_tables(file, notes)
    whole = load_data(data, file, notes, overrides, day=day, readings=readings)
    assert isinstance(whole, PublicMarket)
    if whole.market.partners == "nearest" and whole.feeder is None:
        raise InputError(Problem(str(file), "feeder", "is missing", 'market.partners = "nearest" needs one'))
    return whole.model_copy(update={"horizon": _same_horizon(public, whole, file)})


def member_of(folder: Path, market: PublicMarket) -> Member:
    file = folder / OWNER_FILE
    agents = _own_tables(file, []).get("agent")
    if not isinstance(agents, list) or len(agents) != 1 or not isinstance(agents[0], dict):
        raise InputError(Problem(str(file), "agent", "must be given once", "Write one [[agent]] table"))
    if "id" not in agents[0]:
        raise InputError(Problem(str(file), "agent.id", "is missing", f"Give your id in {MARKET_FILE}"))
    members, id = {member.id: member for member in market.agent}, str(agents[0]["id"])
    if id not in members:
        message = f"{MARKET_FILE} lists no member {show(id)}"
        raise InputError(Problem(str(file), "agent.id", message, suggest(id, members)))
    return members[id]


def load_owner(
    folder: Path, day: int | None = None, overrides: Iterable[str] = (), readings: list[Reading] | None = None
) -> MarketScenario:
    """A scenario of this owner alone, under the market's horizon, tariff and scales."""
    market, file, notes = load_market(folder, day), folder / OWNER_FILE, list[str]()
    member, public, own = member_of(folder, market), read_toml(folder / MARKET_FILE), _own_tables(file, notes)
    if problems := list(_clashes(own["agent"][0], member, market, str(file))):
        raise InputError(problems)
    own["agent"][0] |= member.model_dump(include={*PUBLIC_KEYS} - {"partners"}, exclude_defaults=True)
    rules = {key: value for key, value in public.get("market", {}).items() if key not in _OF_THE_GRAPH}
    rules |= {"power_scale_kw": power_scale(market), "price_scale": price_scale(market)}
    data = {key: value for key, value in public.items() if key not in _NOT_AN_OWNERS}
    data |= {"name": market.name, "market": rules, **own}
    scenario = load_data(data, file, notes, overrides, day=day, readings=readings)
    assert isinstance(scenario, MarketScenario)
    return scenario.model_copy(update={"horizon": _same_horizon(market, scenario, file)})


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
