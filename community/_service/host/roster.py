"""The commands that write a host's market file, so that nobody has to. Its comments are kept."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from peerwatt.community._files.market import MARKET_FILE, PublicMarket
from peerwatt.community._files.sides import HOST_FILE, OWNER_FILE, folder_of, load_market
from peerwatt.community._service.clock import Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.invitations import Invitation
from peerwatt.community._service.rulebook import Rulebook, without_tables
from peerwatt.deploy._files import SECRET, write_identity, write_whole
from peerwatt.protocol._keys import Identity
from peerwatt.readers._text import read_text
from peerwatt.scenario._load import load_data, read_toml
from peerwatt.scenario._overrides import Override
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show, suggest

CONNECTION_KW = 25.0
"""Three phases of 35 A. It only sets tolerances, and the bound on readings that can be believed."""
METERS = "meters"
_HEADING = (
    "# The community's rules and members. `peerwatt propose`, `invite` and `remove` keep it up to date.\n"
)


def found(
    folder: Path, address: str, timezone: str, settings: Sequence[str], rules: Mapping[str, Any] = {}
) -> Identity:
    """Makes the folder of a new community's host."""
    if (folder / MARKET_FILE).exists() or (folder / SECRET).exists():
        raise InputError(Problem(str(folder), "", "holds a community already", "Choose another folder"))
    identity = Identity.generate()
    data: dict[str, Any] = {
        "format_version": 1,
        "name": folder.resolve().name,
        "community": {"address": address, "host_key": identity.public},
        "horizon": {"minutes": 15, "timezone": timezone},
        "sharing": {"price": "mid"},
        **rules,
    }
    _apply(data, settings, folder)
    if isinstance(minutes := data["horizon"]["minutes"], int | float) and minutes > 0:
        data["horizon"].setdefault("intervals", round(1440 / minutes))
    rulebook_of(folder, data)
    (folder / METERS).mkdir(parents=True, exist_ok=True)
    write_identity(folder / SECRET, identity)
    write_whole(folder / MARKET_FILE, _HEADING + tomlkit.dumps(data))
    return identity


def rulebook_of(folder: Path, data: Mapping[str, Any]) -> Rulebook:
    """Raises `InputError` unless a service can run on this market file, with the host's own file."""
    if "grid" not in data:
        remedy = "Give the members' usual tariff, with --set grid.buy_price=0.30 --set grid.sell_price=0.08"
        raise InputError(Problem(str(folder / MARKET_FILE), "grid", "is missing", remedy))
    members = data.get("agent")
    # A community begins with no members, but a market file needs one.
    nobody = [{"id": "nobody", "connection_kw": 1, "role": "consumer", "community": ""}]
    whole = {"sharing": {"price": "mid"}, **data, "agent": members or nobody}
    load_market(folder, None, without_tables(whole))
    (rules := Rulebook.of(data)).check()
    if members:
        today, number = rules.without_tables().on(rules.calendar.day_of(Clock().now()), members)
        _with_feeder(folder, today, number)
    return rules


def _with_feeder(folder: Path, data: dict[str, Any], number: int) -> None:
    """The host's forecasts are left out, since their tables may not reach today."""
    file = folder / HOST_FILE
    if file.exists() and "feeder" in (own := read_toml(file)):
        load_data(data | {"feeder": without_tables(own["feeder"])}, file, [], day=number)


def invite(folder: Path, id: str, settings: Sequence[str], hours: float) -> tuple[Invitation, bool]:
    """Any earlier invitation to this id lapses. Also says whether it will replace a key."""
    with _editing(folder) as (history, document):
        data = document.unwrap()
        entry = _entry(data, id, settings, folder)
        invitation = Invitation.new(data["community"]["address"], data["community"]["host_key"])
        _put(data, entry | {"public_key": invitation.identity.public})
        rulebook_of(folder, data)
        terms = {"key": invitation.identity.public, "expires": Clock().now() + 3600 * hours, "entry": entry}
        history.put("invitation", "", terms, member=id)
    return invitation, "public_key" in entry


def add_meter(folder: Path, id: str, settings: Sequence[str]) -> None:
    """A member with no key, or other public figures for one that is listed."""
    with _editing(folder) as (_, document):
        _put(document, _entry(document.unwrap(), id, settings, folder))
        _save(folder, document)


def enrol(folder: Path, entry: Mapping[str, Any]) -> None:
    """The caller holds the history's transaction."""
    document = tomlkit.parse(read_text(folder / MARKET_FILE))
    _put(document, entry)
    _save(folder, document)


def remove(folder: Path, id: str) -> None:
    with _editing(folder) as (history, _):
        strike(folder, history, id)


def strike(folder: Path, history: History, id: str) -> None:
    """The caller holds the history's transaction."""
    document = tomlkit.parse(read_text(folder / MARKET_FILE))
    members: Any = document.get("agent", [])
    ids, invited = [str(one["id"]) for one in members], history.get("invitation", member=id)
    if id not in ids and not invited:
        raise InputError(
            Problem(str(folder / MARKET_FILE), "", f"lists no member {show(id)}", suggest(id, ids))
        )
    history.drop("invitation", member=id)
    if id in ids:
        del members[ids.index(id)]
        for other in (one for one in members if id in one.get("partners", ())):
            other["partners"].remove(id)
        _save(folder, document)


def propose(folder: Path, settings: Sequence[str]) -> list[str]:
    """Returns what has changed."""
    with _editing(folder) as (history, document):
        before, data = Rulebook.of(document.unwrap()), document.unwrap()
        _apply(data, settings, folder)
        after = rulebook_of(folder, data)
        if kept := history.get("roster"):
            refuse_new_grid(Rulebook(kept["rules"]), after)
        _merge(document, data)
        _save(folder, document)
    return before.changes_to(after)


def refuse_new_grid(old: Rulebook, new: Rulebook) -> None:
    """The readings that are kept lie on one grid of intervals, and the members know the host by one key."""
    fixed: dict[str, Callable[[Rulebook], Any]] = {
        "horizon.minutes": lambda rules: rules.calendar.length,
        "horizon.timezone": lambda rules: rules.calendar.zone,
        "community.host_key": lambda rules: rules.data["community"]["host_key"],
        "currency": lambda rules: rules.data.get("currency", PublicMarket.model_fields["currency"].default),
    }
    for key, of in fixed.items():
        if of(old) != of(new):
            remedy = "Put it back, or found a new community"
            raise InputError(Problem(MARKET_FILE, key, "cannot change once a service has run", remedy))


def hosts_history(folder: Path) -> History:
    if (folder_of(folder, HOST_FILE) / OWNER_FILE).exists():
        raise InputError(Problem(str(folder), "", "is an owner's folder", "Give the host's"))
    return History(folder)


@contextmanager
def _editing(folder: Path) -> Iterator[tuple[History, tomlkit.TOMLDocument]]:
    with hosts_history(folder) as history, history.transaction():
        read_toml(folder / MARKET_FILE)  # It has the better words for a fault.
        yield history, tomlkit.parse(read_text(folder / MARKET_FILE))


def _entry(data: Mapping[str, Any], id: str, settings: Sequence[str], folder: Path) -> dict[str, Any]:
    listed = (copy.deepcopy(one) for one in data.get("agent", ()) if str(one.get("id")) == id)
    entry: dict[str, Any] = next(listed, {"id": id, "connection_kw": CONNECTION_KW})
    _apply(entry, settings, folder)
    return entry | {"id": id}


def _apply(data: dict[str, Any], settings: Sequence[str], folder: Path) -> None:
    for text in settings:
        Override.parse(text, folder).apply(data)


def _put(document: Any, entry: Mapping[str, Any]) -> None:
    members = document.setdefault(
        "agent", tomlkit.aot() if isinstance(document, tomlkit.TOMLDocument) else []
    )
    listed = next((one for one in members if str(one["id"]) == entry["id"]), None)
    if listed is None:
        members.append(dict(entry))
    else:
        _merge(listed, entry)


def _merge(table: Any, data: Mapping[str, Any]) -> None:
    """Touches only the keys that differ."""
    for key in [key for key in table if key not in data]:
        del table[key]
    for key, value in data.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _merge(table[key], value)
        elif table.get(key) != value:
            table[key] = value


def _save(folder: Path, document: tomlkit.TOMLDocument) -> None:
    rulebook_of(folder, document.unwrap())
    write_whole(folder / MARKET_FILE, tomlkit.dumps(document))
