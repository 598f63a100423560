"""What the host and a member both need: their key, a result folder to resume in, and a participant's files.

While a market lasts, all its state lies in the result's `participants`. The same command picks it up again.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from peerwatt.community._files.market import MARKET_FILE, PublicMarket, is_address
from peerwatt.community._results.papers import Opening
from peerwatt.deploy._events import PARTICIPANTS
from peerwatt.deploy._files import (
    ROSTER,
    SECRET,
    BusPeer,
    RosterFile,
    read_identity,
    write_node,
    write_stored,
)
from peerwatt.deploy._hosts import listening_address
from peerwatt.deploy._plan import check_faults, patience_of, set_up
from peerwatt.outcome._folder import SUMMARY, UNFINISHED, earlier_summary, holding
from peerwatt.outcome._stored import HOST, MEMBER
from peerwatt.outcome._write import Conditions, claim_for
from peerwatt.protocol._faults import Fault
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS
from peerwatt.protocol._setup import Patience
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID
from peerwatt.schema._errors import InputError, Problem

_START_S = 40.0
"""Besides the patience. The host's own participants start only once the members have joined."""


@dataclass(frozen=True)
class Options:
    out: Path
    force: bool = False
    key: Path | None = None
    address: str | None = None
    """In place of the market file's."""
    seed: int = 0
    faults: Sequence[str] = ()

    def conditions(self, side: str) -> Conditions:
        return Conditions(self.seed, self.faults, transport=BUS, side=side)

    def bus_address(self, listed: str) -> str:
        address = (self.address or listed).removeprefix("tcp://")
        if not is_address(address):
            raise InputError(Problem("", "", f"{address!r} is no address", "Write HOST:PORT"))
        return f"tcp://{address}"

    def listening_address(self, listed: str) -> str:
        """One that was given is taken as it is."""
        address = self.bus_address(listed)
        return address if self.address else listening_address(address)

    def parsed_faults(self, market: PublicMarket) -> list[tuple[str, Fault]]:
        """Each side carries out its own. Who is linked to whom is not known yet."""
        ids = (*market.keys, MANAGER_ID, SUPERVISOR_ID)
        kinds = dict.fromkeys(market.keys, "agent") | {MANAGER_ID: "manager", SUPERVISOR_ID: "supervisor"}
        return check_faults(
            self.faults, [Part(id, kind, f"p2p/{kind}", ids, {}) for id, kind in kinds.items()]
        )


def own_identity(folder: Path, key: Path | None, listed: str, holder: str) -> Identity:
    path = key or folder / SECRET
    if not path.exists():
        remedy = f"Make one with `peerwatt keygen {folder / 'secret'}`, or name yours with --key"
        raise InputError(Problem(str(path), "", "is missing", remedy))
    identity = read_identity(path)
    if identity.public != listed.lower():
        remedy = f"Name that key with --key, or have this one listed: {identity.public}"
        raise InputError(
            Problem(str(path), "", f"is not the key that {MARKET_FILE} lists for {holder}", remedy)
        )
    return identity


def patience(market: PublicMarket) -> Patience:
    return patience_of(market.runtime, market.runtime.patience_s + _START_S)


@contextmanager
def premises(options: Options, market: PublicMarket, side: str, home: Path) -> Iterator[None]:
    """Holds the result folder, and clears the state away once the result is written."""
    out = options.out
    # A host that has written its result may still owe the members their receipts.
    resumes = ((out / UNFINISHED).exists() or side == HOST) and home.is_dir() and not options.force
    # One that was killed before it had any state has left nothing to keep.
    stillborn = not (out / SUMMARY).exists() and not any(out.glob(f"{PARTICIPANTS}/*"))
    force = options.force or (stillborn and (earlier_summary(out) or {}).get("side") == side)
    with holding(out) if resumes else claim_for(out, market, {}, options.conditions(side), force=force):
        if side == MEMBER:
            _make_private(out)
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        yield
        if (out / SUMMARY).exists():
            (out / UNFINISHED).unlink(missing_ok=True)
            shutil.rmtree(out / PARTICIPANTS)


def _make_private(out: Path) -> None:
    """A member's result holds its devices and tariffs."""
    try:
        out.chmod(0o700)
    except PermissionError:  # The folder is another user's, as a container's volume may be.
        os.umask(0o077)


def provide(
    home: Path, part: Part, opening: Opening, market: PublicMarket, options: Options, address: str
) -> None:
    """Writes the files that `peerwatt node` takes, but for the key."""
    setup = set_up(part, opening.run_id, patience(market), options.seed, options.parsed_faults(market))
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_stored(home / ROSTER, RosterFile(run_id=opening.run_id, public_keys=opening.keys))
    write_node(home, setup, opening.keys, BusPeer(id=BUS, address=address, public_key=opening.host_key))
