"""Writes every participant's files for one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import ROSTER, RosterFile, write_participant, write_stored
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._setup import Setup


def write_participants(
    folder: Path,
    setups: Sequence[Setup],
    addresses: Mapping[str, str],
    *,
    listen: Mapping[str, str] | None = None,
    own_keys: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """Returns everybody's public key. Those in `own_keys` keep their secret keys; the rest get fresh ones."""
    own_keys = own_keys or {}
    ids = [setup.part.id for setup in setups]
    identities = {id: Identity.generate() for id in ids if id not in own_keys}
    public_keys = {id: own_keys.get(id) or identities[id].public for id in ids}
    write_stored(folder / ROSTER, RosterFile(run_id=setups[0].run_id, public_keys=public_keys), indent=2)
    for id, setup in zip(ids, setups, strict=True):
        write_participant(
            participant_folder(folder, id),
            setup,
            listen=(listen or addresses)[id],
            addresses=addresses,
            public_keys=public_keys,
            identity=identities.get(id),
            roster=folder / ROSTER,
        )
    return public_keys
