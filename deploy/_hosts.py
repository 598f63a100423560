"""Where each participant listens, and which of them bring their own key."""

import difflib
import ipaddress
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from peerwatt.outcome._files import read_saved
from peerwatt.protocol._keys import curve_public
from peerwatt.readers._tables import read_table
from peerwatt.schema._errors import InputError, Problem

_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9a-f:.]+\]|[a-z0-9][a-z0-9._-]*)(?::(\d{1,5}))?", re.IGNORECASE)
_LOOPBACK = "127.0.0.1"
_LAST_PORT = 65535


@dataclass(frozen=True)
class Given:
    """One value for one participant, and where it was written."""

    id: str
    value: str
    file: str
    key: str

    def problem(self, message: str, remedy: str = "") -> Problem:
        return Problem(self.file, self.key, message, remedy)


@dataclass
class Hosts:
    addresses: list[Given] = field(default_factory=list)
    keys: list[Given] = field(default_factory=list)

    def add_table(self, path: Path) -> None:
        """A table with the columns `id`, and `address` or `public_key` or both."""
        table = read_table(path, expect=("id",))
        columns = {"address": self.addresses, "public_key": self.keys}
        # Further columns are the user's own, unless they look like a misspelling of ours.
        for name in table.unknown_columns(("id", *columns)):
            if near := difflib.get_close_matches(name.lower(), columns, n=1):
                raise InputError(Problem(str(path), "", f"has a column {name!r}", f"Call it {near[0]}"))
        if not len(table) or not any(map(table.has, columns)):
            remedy = "Give rows under the columns id, and address or public_key"
            raise InputError(Problem(str(path), "", "gives no address and no key", remedy))
        for column, into in columns.items():
            values = table.texts(column) if table.has(column) else []
            for row, (id, value) in enumerate(zip(table.texts("id"), values, strict=False)):
                if value:
                    place = table.problem(row, column, "")
                    into.append(Given(id, value, place.file, place.key))

    def add_options(self, hosts: Sequence[str], keys: Sequence[str]) -> None:
        for option, pairs, into in (("--host", hosts, self.addresses), ("--public-key", keys, self.keys)):
            for pair in pairs:
                id, _, value = pair.rpartition("=")
                into.append(Given(id, value, "", f"{option} {pair}"))

    def resolve(
        self, ids: Sequence[str], listening: Sequence[str], first_port: int
    ) -> tuple[dict[str, str], dict[str, str]]:
        """The listeners' addresses, and the public keys that were handed in. Reports all faults at once."""
        problems = [*_strays(self.addresses, ids), *_strays(self.keys, ids)]
        given = {one.id: one for one in self.addresses}
        if len(listening) < len(ids) and given and listening[0] not in given:
            remedy = f"Give it one with --host {listening[0]}=HOST[:PORT]"
            problems.append(Problem("", "", "only the bus listens, and it has no address", remedy))
        addresses = _addresses(given, listening, first_port, problems)
        keys = _keys(self.keys, problems)
        if problems:
            raise InputError(problems)
        return addresses, keys


def listening_address(address: str) -> str:
    """For the address that others dial, which may be a router's. Only a loopback one is surely its own."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if _is_loopback(host := _without_localhost(host)):
        return f"tcp://{host}:{port}"
    return f"tcp://[::]:{port}" if "[" in host else f"tcp://*:{port}"


def address_from_within(bound: str) -> str:
    """Where a process of the same machine reaches a socket that is bound there."""
    return bound.replace("//0.0.0.0:", f"//{_LOOPBACK}:").replace("//[::]:", f"//{_LOOPBACK}:")


def _without_localhost(host: str) -> str:
    name = host.lower().removesuffix(".")
    if name in ("ip6-localhost", "ip6-loopback", "localhost6"):
        return "[::1]"
    return _LOOPBACK if name == "localhost.localdomain" or name.split(".")[-1] == "localhost" else host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _strays(values: Sequence[Given], ids: Sequence[str]) -> Iterator[Problem]:
    known, seen = set(ids), set()
    for given in values:
        if given.id not in known:
            yield given.problem(f"no participant is called {given.id!r}", f"Ids here are like {ids[0]!r}")
        elif given.id in seen:
            yield given.problem(f"{given.id!r} is given twice")
        seen.add(given.id)


def _addresses(
    given: dict[str, Given], ids: Sequence[str], first_port: int, problems: list[Problem]
) -> dict[str, str]:
    places = {}
    for number, id in enumerate(ids):
        found = _ADDRESS.fullmatch(given[id].value if id in given else _LOOPBACK)
        port = int(found[2] or first_port + number) if found else 0
        if found and 0 < port <= _LAST_PORT:
            places[id] = (_without_localhost(found[1]).lower(), port)
        elif id in given:
            problems.append(given[id].problem("is not an address", "Write HOST, HOST:PORT or [IPV6]:PORT"))
        else:
            problems.append(Problem("", "--port", f"leaves no port for {id!r}", "Give a lower one"))
    local = [id for id, (host, _) in places.items() if _is_loopback(host)]
    if local and len(local) < len(places):
        message = f"other hosts cannot reach {', '.join(map(repr, local[:8]))} on the loopback address"
        problems.append(Problem("", "", message, "Give every participant an address"))
    for (host, port), count in Counter(places.values()).items():
        if count > 1:
            problems.append(
                Problem("", "", f"{count} participants listen on {host}:{port}", "Give each a port")
            )
    return {id: f"tcp://{host}:{port}" for id, (host, port) in places.items()}


def _keys(values: Sequence[Given], problems: list[Problem]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for given in values:
        try:
            key = read_saved(Path(given.value), "").strip() if given.value.endswith(".pub") else given.value
            curve_public(key)
        except InputError as error:
            problems += error.problems
        except ValueError as error:
            problems.append(
                given.problem(f"is {error}", "Give what `peerwatt keygen` printed, or its .pub file")
            )
        else:
            if key.lower() in keys.values():
                problems.append(given.problem("is another participant's key too", "Each needs its own"))
            keys[given.id] = key.lower()
    return keys
