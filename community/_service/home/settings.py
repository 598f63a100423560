"""The `[home]` table of an owner's file: where the home's readings come from, and where its set-points go."""

from pathlib import Path
from typing import ClassVar, Literal
from urllib.parse import quote

from pydantic import Field, PositiveFloat

from peerwatt.community._files.market import is_address
from peerwatt.devices._storage import Storage
from peerwatt.devices._vehicle import Vehicle
from peerwatt.scenario._load import read_toml
from peerwatt.scenario._market.schema import Agent
from peerwatt.scenario._resolver import FileResolver
from peerwatt.schema._faults import Faults, Origins
from peerwatt.schema._rules import Finding, Findings, Rules
from peerwatt.schema._values import Section, broken_rules
from peerwatt.schema._wording import listing, show, suggest

Quantity = Literal["power", "total", "charge", "plug"]
UNITS: dict[Quantity, dict[str | None, float]] = {
    "power": {None: 1, "kW": 1, "W": 1e-3},
    "total": {None: 1, "kWh": 1, "Wh": 1e-3},
    "charge": {None: 0.01, "%": 0.01, "share": 1},
    "plug": {None: 1},
}


class Broker(Section):
    """An MQTT broker. It needs the extra `peerwatt[mqtt]`."""

    address: str
    """`HOST:PORT`."""
    username: str | None = None
    """With `password`, if the broker asks for them."""
    password: str | None = None
    """Keep the owner's file to yourself."""
    tls: bool = False
    """Whether to encrypt, and to check the broker's certificate."""
    ca_file: str | None = None
    """The certificate that signed the broker's, if the system does not know it. It implies `tls`."""

    def _well_formed(self, _: object) -> Findings:
        if not is_address(self.address):
            yield Finding(("address",), f"{show(self.address)} is no address", "Write HOST:PORT")
        if self.password is not None and self.username is None:
            yield Finding(("username",), "is missing", "A password needs one")

    rules: ClassVar[Rules] = (_well_formed,)


class Input(Section):
    """Where one reading comes from. By default it is a plain number on `peerwatt/ID/in/NAME`."""

    topic: str | None = None
    """Its topic, or with no broker its file within the folder `home`."""
    key: str = "value"
    """Where it stands in a JSON payload, such as `ENERGY.Power`."""
    time: str | None = None
    """Where its time stands there, if it has one. It may then come late, twice, or in a list."""
    unit: Literal["kW", "W", "kWh", "Wh", "%", "share"] | None = None
    """By default kW, kWh or %."""
    scale: float = 1.0
    """Multiplies each value. Use -1 for a meter that counts feeding in as positive."""

    def _one_topic(self, _: object) -> Findings:
        if self.topic is not None and (not self.topic or set(self.topic) & set("+#\0")):
            yield Finding(("topic",), "must name one topic", "Leave out + and #")

    rules: ClassVar[Rules] = (_one_topic,)


class Home(Section):
    """With `join --serve`, the link to the home's devices."""

    steering: bool = False
    """Whether the market may steer the devices. The page and the topic `steering/set` switch it later."""
    curtail_pv: bool = False
    """Whether the measured PV follows a limit on its output."""
    stale_minutes: PositiveFloat = 15
    """A reading holds for so long. After that the home is not steered, and the meter has a gap."""
    discovery_prefix: str = "homeassistant"
    """Where Home Assistant looks for entities. Empty announces none."""
    mqtt: Broker | None = None
    input: dict[str, Input] = Field(default_factory=dict)
    """By name, as the [guide](homes.md#inputs) lists them."""

    def source(self, name: str) -> Input:
        return self.input.get(name) or Input()


def quantities(agent: Agent) -> dict[str, Quantity]:
    """The inputs that this owner can have."""
    known: dict[str, Quantity] = {"meter": "power", "imported": "total", "exported": "total", "pv": "power"}
    for name, _, device in agent.devices():
        if device.is_steered:
            known[f"{name}_kw"] = "power"
        if isinstance(device, Storage):
            known[f"{name}_soc"] = "charge"
        if isinstance(device, Vehicle):
            known[f"{name}_plug"] = "plug"
    return known


def root_of(id: str) -> str:
    """An id is any text, and must not reach into other topics."""
    return f"peerwatt/{quote(id, safe='')}/"


def read_home(file: Path, agent: Agent) -> Home:
    data = read_toml(file)
    try:
        home = FileResolver(file.parent).read(Home, data.get("home", {}))
    except Faults as error:
        raise Origins(str(file), data).error(list(error.under(("home",)))) from None
    faults, known = broken_rules(home, whole=True), quantities(agent)
    for name, source in home.input.items():
        faults += [one._replace(loc=("input", name, *one.loc)) for one in broken_rules(source, whole=True)]
        if name not in known:
            faults.append(Finding(("input", name), "is no input of this home", suggest(name, known)))
        elif source.unit not in (units := UNITS[known[name]]):
            remedy = f"Give {listing([unit for unit in units if unit]) or 'none'}"
            faults.append(Finding(("input", name, "unit"), f"cannot be {show(source.unit)}", remedy))
    if faults:
        raise Origins(str(file), data).error([one._replace(loc=("home", *one.loc)) for one in faults])
    return home
