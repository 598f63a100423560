"""A participant's folder, which is the same on this machine, in a container and on another host.

| file | holds |
| --- | --- |
| `node.json` | who it is, the run's settings, its peers' public keys, and their addresses or the bus's |
| `data.json` | its private data |
| `secret.key` | its secret seed |
| `roster.json` | everybody's public key; read only to check a third party's signature |

While it runs it adds `events.jsonl`, a journal, and at the end `record.json`.
"""

import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PositiveFloat,
    ValidationError,
    model_validator,
)

from peerwatt.deploy._events import participant_folder
from peerwatt.outcome._files import read_json, read_saved, replacing
from peerwatt.protocol._faults import parse_fault
from peerwatt.protocol._keys import Identity, curve_public
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, NodeRecord
from peerwatt.protocol._setup import Patience, Setup
from peerwatt.schema._errors import InputError, Problem

NODE = "node.json"
DATA = "data.json"
SECRET = "secret.key"
ROSTER = "roster.json"
RECORD = "record.json"

_REMEDY = "Get a fresh copy from whoever ran `peerwatt provision`"


def _public_key(text: str) -> str:
    curve_public(text)
    return text.lower()


def _fault(text: str) -> str:
    parse_fault(text)
    return text


PublicKey = Annotated[str, AfterValidator(_public_key)]
Address = Annotated[str, Field(pattern=r"^(tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):\d{1,5}|ipc://.+)$")]


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    format_version: Literal[1] = 1


class Peer(BaseModel):
    model_config = ConfigDict(defer_build=True)

    address: Address | None = None
    public_key: PublicKey


class BusPeer(Peer):
    id: str
    address: Address


class NodeFile(Stored):
    """Version 2 is for a run on a bus, so that a program that knows only version 1 refuses it."""

    format_version: Literal[1, 2] = 1  # type: ignore[assignment]
    run_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    id: str
    role: str
    program: str
    seed: int
    patience_s: PositiveFloat
    start_patience_s: PositiveFloat
    round_limit_s: PositiveFloat
    faults: tuple[Annotated[str, AfterValidator(_fault)], ...]
    public_key: PublicKey
    listen: Address | None = None
    peers: dict[str, Peer]
    bus: BusPeer | None = None

    @property
    def peer_keys(self) -> dict[str, str]:
        return {id: peer.public_key for id, peer in self.peers.items()}

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.bus is None and not self.listen:
            raise ValueError("it has neither a bus nor an address to listen on")
        if self.bus is None and self.role != BUS and not all(peer.address for peer in self.peers.values()):
            raise ValueError("it has no bus, and a peer has no address")
        return self


class DataFile(Stored):
    data: dict[str, Any]


class RosterFile(Stored):
    run_id: str
    public_keys: dict[str, str]


class RecordFile(Stored):
    run_id: str
    id: str
    role: str
    pid: int | None
    output: dict[str, Any] | None
    error: str
    counters: dict[str, int]

    def record(self) -> NodeRecord:
        return NodeRecord(self.id, self.role, self.pid, self.output, self.error, self.counters)


S = TypeVar("S", bound=Stored)


def read_stored(kind: type[S], path: Path) -> S:
    return parse_stored(kind, read_json(path, _REMEDY), path)


def parse_stored(kind: type[S], fields: Any, path: Path) -> S:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        keys = ((".".join(map(str, flaw["loc"])), flaw["msg"]) for flaw in error.errors())
        raise InputError(Problem(str(path), key, message, _REMEDY) for key, message in keys) from None


def write_stored(path: Path, stored: Stored, *, mode: int = 0o644, indent: int | None = None) -> None:
    write_whole(path, json.dumps(stored.model_dump(), indent=indent) + "\n", mode)


def write_whole(path: Path, text: str, mode: int = 0o644) -> None:
    with replacing(path, mode) as file:
        file.write(text)


def read_identity(path: Path) -> Identity:
    text = read_saved(path, "If you made your own key pair, name its secret half with --key")
    try:
        return Identity.from_secret(text.strip())
    except ValueError:
        raise InputError(Problem(str(path), "", "does not hold a key of 64 hexadecimal digits")) from None


def write_identity(path: Path, identity: Identity) -> None:
    write_whole(path, identity.secret + "\n", 0o600)


def write_record(folder: Path, run_id: str, record: NodeRecord) -> None:
    write_stored(folder / RECORD, RecordFile(run_id=run_id, **vars(record)))


def write_participants(
    folder: Path,
    setups: Sequence[Setup],
    addresses: Mapping[str, str],
    *,
    listen: Mapping[str, str] | None = None,
    own_keys: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Returns everybody's public key. Those in `own_keys` keep their secret keys; the rest get fresh ones.

    If a bus is among the setups, only it has an address.
    """
    own_keys, ids = own_keys or {}, [setup.part.id for setup in setups]
    identities = {id: Identity.generate() for id in ids if id not in own_keys}
    keys = {id: own_keys.get(id) or identities[id].public for id in ids}
    write_stored(folder / ROSTER, RosterFile(run_id=setups[0].run_id, public_keys=keys), indent=2)
    listen, bus = listen or addresses, None
    if hub := next((setup.part.id for setup in setups if setup.part.role == BUS), None):
        bus = BusPeer.model_construct(id=hub, address=addresses[hub], public_key=keys[hub])
        addresses, listen = {}, {hub: listen[hub]}
    for id, setup in zip(ids, setups, strict=True):
        home = participant_folder(folder, id)
        write_node(home, setup, keys, None if id == hub else bus, listen.get(id), addresses)
        if id in identities:
            write_identity(home / SECRET, identities[id])
        try:
            (home / ROSTER).hardlink_to(folder / ROSTER)
        except OSError:
            shutil.copyfile(folder / ROSTER, home / ROSTER)
    return keys


def write_node(
    home: Path,
    setup: Setup,
    keys: Mapping[str, str],
    bus: BusPeer | None,
    listen: str | None = None,
    addresses: Mapping[str, str] | None = None,
) -> None:
    """One participant's own two files."""
    part, patience, addresses = setup.part, setup.patience, addresses or {}
    node = NodeFile.model_construct(
        format_version=2 if bus or part.role == BUS else 1,
        run_id=setup.run_id,
        id=part.id,
        role=part.role,
        program=part.program,
        seed=setup.seed,
        patience_s=patience.silence_s,
        start_patience_s=patience.start_s,
        round_limit_s=patience.round_s,
        faults=setup.fault_texts,
        public_key=keys[part.id],
        listen=listen,
        bus=bus,
        peers={p: Peer.model_construct(address=addresses.get(p), public_key=keys[p]) for p in part.peers},
    )
    home.mkdir(parents=True, exist_ok=True)
    write_stored(home / DATA, DataFile.model_construct(data=dict(part.data)), mode=0o600)
    write_whole(home / NODE, json.dumps(node.model_dump(exclude_none=True), indent=2) + "\n")


@dataclass(frozen=True)
class Participant:
    """One participant's files, read and checked."""

    folder: Path
    node: NodeFile
    setup: Setup
    identity: Identity

    @classmethod
    def load(cls, folder: Path, key: Path | None = None, listen: str | None = None) -> Self:
        if not (folder / NODE).is_file():
            remedy = "Give one of the folders in `participants` that `peerwatt provision` wrote"
            raise InputError(Problem(str(folder), "", f"holds no {NODE}", remedy))
        node = read_stored(NodeFile, folder / NODE)
        if listen:
            node = node.model_copy(update={"listen": listen if "://" in listen else f"tcp://{listen}"})
        identity = read_identity(key or folder / SECRET)
        if identity.public != node.public_key:
            message = f"is not the key that this run lists for {node.id!r}"
            raise InputError(Problem(str(key or folder / SECRET), "", message, "Name that key with --key"))
        data = read_stored(DataFile, folder / DATA).data
        part = Part(node.id, node.role, node.program, tuple(node.peers), data)
        patience = Patience(node.patience_s, node.start_patience_s, node.round_limit_s)
        return cls(folder, node, Setup(node.run_id, part, node.seed, patience, node.faults), identity)

    @cached_property
    def roster(self) -> dict[str, str]:
        return read_stored(RosterFile, self.folder / ROSTER).public_keys

    def public_key(self, id: str) -> str | None:
        if id in self.node.peers:
            return self.node.peers[id].public_key
        return self.node.public_key if id == self.node.id else self.roster.get(id)

    def check_against_roster(self) -> None:
        """Raises `InputError` naming each peer for which our own two files give different keys."""
        path = str(self.folder / NODE)
        problems = [
            Problem(path, f"peers.{id}", f"the public key of {id!r} is stale here or in {ROSTER}", _REMEDY)
            for id, peer in self.node.peers.items()
            if self.roster.get(id, "").lower() != peer.public_key
        ]
        if problems:
            raise InputError(problems)

    def owner_of(self, curve_key: bytes) -> str | None:
        return self._owners.get(curve_key)

    @cached_property
    def _owners(self) -> dict[bytes, str]:
        owners = {}
        for id, key in self.roster.items():
            with suppress(ValueError):
                owners[curve_public(key)] = id
        return owners
