"""`peerwatt check` on a service's folder: what the service would make of it now."""

from collections.abc import Iterator
from pathlib import Path

from peerwatt.community._files.market import MARKET_FILE
from peerwatt.community._files.sides import OWNER_FILE
from peerwatt.community._service.clock import Clock
from peerwatt.community._service.history import HISTORY, History
from peerwatt.community._service.home.links import FILES
from peerwatt.community._service.home.settings import quantities, root_of
from peerwatt.community._service.host.roster import METERS, rulebook_of
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.post import adopt
from peerwatt.scenario._load import read_toml


def is_served(folder: Path) -> bool:
    """Or has been founded for that, and lists nobody yet."""
    is_new = (folder / METERS).is_dir() and "agent" not in read_toml(folder / MARKET_FILE)
    return is_new or (folder / HISTORY).exists()


def survey(folder: Path) -> list[str]:
    """Raises `InputError` for whatever would keep the service from running."""
    if not (folder / OWNER_FILE).exists():
        rules = rulebook_of(folder, data := read_toml(folder / MARKET_FILE))
        lines = [f"members: {len(data.get('agent', ()))}", *rules.lines()]
        return [f"{data.get('name', folder)}: a valid folder of a host", *(f"  {line}" for line in lines)]
    with History(folder) as history:
        adopt(folder, history)
        owner = Owner(folder, history, Clock(history.get("offset") or 0.0).now())
        return [*_of_owner(owner, folder, history), *(f"note: {note}" for note in owner.notes)]


def _of_owner(owner: Owner, folder: Path, history: History) -> Iterator[str]:
    home, root = owner.home, root_of(owner.id)

    def place(topic: str) -> str:
        return topic if home.mqtt else str(folder / FILES / topic.removeprefix(root))

    yield f"{owner.id}: a valid folder of an owner"
    for name in quantities(owner.agent):
        sample = history.sample(name)
        last = f"{sample[1]:,.6g} at {owner.calendar.spelt(sample[0])}" if sample else "nothing yet"
        yield f"  input {name} from {place(home.source(name).topic or f'{root}in/{name}')}: {last}"
    for name in owner.devices:
        yield f"  set-points of {name} to {place(f'{root}{name}/setpoint')}"
