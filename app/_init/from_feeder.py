"""Writes a commented market around a user's feeder, with an invented agent at each load."""

import random
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from peerwatt._init.limits import Limits, choose_limits
from peerwatt._init.spelling import comments, quoted
from peerwatt.feeder._model import PHASES, Bus, Feeder
from peerwatt.feeder._wiring import Wiring
from peerwatt.netmanager._powerflow import PowerFlowError
from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.readers._tables import read_table
from peerwatt.readers._text import refusal
from peerwatt.scenario._cases import NOTICE, PROFILES, SCENARIO_FILE
from peerwatt.scenario._load import load_scenario
from peerwatt.scenario._market.schema import MANAGER_ID, SUPERVISOR_ID, MarketScenario
from peerwatt.schema._limits import MAX_AGENTS, MAX_ID_CHARS
from peerwatt.schema._writing import write_text

HOUSEHOLDS = ("household_a", "household_b", "household_c")
BUSINESSES = ("commercial_general", "commercial_office", "commercial_shop", "farm_general", "farm_dairy")
SOLAR = ("pv_1", "pv_3", "pv_5", "pv_8")
_LARGEST_HOUSEHOLD_KW = 15
_SHAPES = PROFILES / "hourly_90d.csv"
_DAY = "2016-07-26"
_FULL_MESH_AGENTS = 60
"""Up to about here, the rounds that a full mesh saves outweigh its links."""
_MANY_PROCESSES = 200

_OPENING = """\
# A market on the feeder {source}, written by `peerwatt init` with
# --pv-share {pv_share:g} --battery-share {battery_share:g} --seed {seed}.
#
# From the feeder: its lines and each load's size. Made up, for you to replace: the shape that each load
# follows, all PV and batteries, the tariff and the fees. `peerwatt check` finds any mistakes.
format_version = 1
scheme = "p2p"
currency = "USD"
notice = \"\"\"
Shapes: contains information from SimBench (doi:10.3390/en13123290), under the Open Database License 1.0, \\
https://opendatacommons.org/licenses/odbl/1-0/.\"\"\"

[horizon]
intervals = 24
minutes = 60
start = "{day} 00:00+02:00"  # a sunny Tuesday; it picks the rows of the table

[series]
file = "profiles.csv"  # CSV or xlsx, with a time column and one column a series

[grid]  # per kWh: a number, a list with one number an interval, or {{ series = "column" }}
buy_price = [
    0.14, 0.14, 0.14, 0.14, 0.14, 0.14, 0.14, 0.21, 0.21, 0.21, 0.21, 0.21,
    0.21, 0.21, 0.21, 0.21, 0.21, 0.32, 0.32, 0.32, 0.32, 0.32, 0.14, 0.14,
]
sell_price = 0.05

[market]
trade_fee = 0.002  # per kWh, paid by each side of a trade
carry_over = true  # with `run --days`, batteries and cars begin each day as the last one left them
"""
_AGENTS = """
# One agent at each load, named after its bus. A load's scale makes it peak on this day at the feeder's
# nominal figure, and its shed_price is the cost of a kWh not served. A battery lasts two hours."""


@dataclass(frozen=True)
class Site:
    """An agent to be. A device of size 0 is absent."""

    id: str
    bus: Bus
    load_shape: str
    pv_shape: str
    pv_kw: float
    battery_kw: float
    phase: str | None = None


def invent_sites(feeder: Feeder, *, pv_share: float, battery_share: float, seed: int) -> list[Site]:
    """With one seed, a larger share only adds devices. Batteries go first to those who have PV."""
    draw = random.Random(seed)
    loads = list(_loads(feeder))
    queue = [at for at, (bus, _) in enumerate(loads) if bus.p_kw > 0]
    draw.shuffle(queue)
    solar, storage = (set(queue[: _count(share, len(queue))]) for share in (pv_share, battery_share))
    several = Counter(bus.id for bus, _ in loads)
    return [
        Site(
            id=_name(f"{bus.id}.{phase}" if several[bus.id] > 1 else bus.id, at + 1, feeder),
            bus=bus,
            load_shape=draw.choice(HOUSEHOLDS + BUSINESSES * (bus.p_kw > _LARGEST_HOUSEHOLD_KW)),
            pv_shape=draw.choice(SOLAR),
            pv_kw=draw.uniform(1.0, 2.5) * bus.p_kw * (at in solar),
            battery_kw=draw.uniform(0.3, 0.7) * bus.p_kw * (at in storage),
            phase=phase,
        )
        for at, (bus, phase) in enumerate(loads)
    ]


def _loads(feeder: Feeder) -> Iterator[tuple[Bus, str | None]]:
    """Each loaded bus, or each of its loaded phases where they differ and limits can be held on them."""
    wiring = Wiring(feeder)
    by_phase = not any(wiring.obstacles())
    for bus in feeder.buses:
        parts: dict[str | None, complex] = {None: complex(bus.p_kw, bus.q_kvar)}
        if by_phase and bus.shares("load"):
            own = wiring.phases[bus.id]
            parts = dict(
                zip(PHASES, bus.on_phases("load", [(x in own) / len(own) for x in PHASES]), strict=True)
            )
        for phase, kva in parts.items():
            if abs(kva) > 1e-9:
                yield bus.model_copy(update={"p_kw": kva.real, "q_kvar": kva.imag}), phase


def _count(share: float, total: int) -> int:
    return max(round(share * total), share > 0)


def _name(own: str, number: int, feeder: Feeder) -> str:
    """The bus's own name, wherever that is a legal id."""
    if len(own) <= MAX_ID_CHARS and own not in (MANAGER_ID, SUPERVISOR_ID):
        return own
    name = f"load {number}"
    while name in feeder.index:
        name += "+"
    return name


def write_market(
    path: Path, folder: Path, *, target: Path, pv_share: float, battery_share: float, seed: int
) -> list[str]:
    """Writes into `folder`, which will become `target`. Returns what the user should know of the result."""
    feeder = read_feeder(path)
    sites = invent_sites(feeder, pv_share=pv_share, battery_share=battery_share, seed=seed)
    if not sites:
        raise refusal(path, "has no loads to put agents at", "Give buses a p_kw, or start with --from ieee37")
    if len(sites) > MAX_AGENTS:
        raise refusal(
            path, f"has {len(sites):,} loads, and the limit is {MAX_AGENTS:,} agents", "Take a part"
        )
    # The copy must never take the place of the user's original.
    copy = "feeder-copy" if path.resolve().is_relative_to((target / "feeder").resolve()) else "feeder"
    write_feeder(feeder, folder / copy)
    shutil.copyfile(_SHAPES, folder / "profiles.csv")
    shutil.copyfile(NOTICE, folder / NOTICE.name)
    source = quoted(path.resolve().name)
    opening = _OPENING.format(
        source=source, pv_share=pv_share, battery_share=battery_share, seed=seed, day=_DAY
    )
    peaks = _peaks()
    agents = [line for site in sites for line in _agent(site, peaks)]

    def write(limits: Limits) -> None:
        lines = [opening + graph_lines(len(sites)), *feeder_lines(feeder, copy, limits), _AGENTS, *agents, ""]
        write_text(folder / SCENARIO_FILE, "\n".join(lines))

    write(Limits())
    limits = limits_of(path, folder)
    write(limits)
    crowd = f"{len(sites)} agents are as many processes: `run --simulate` needs only one."
    return [*feeder.notes, *limits.remarks, *[crowd] * (len(sites) > _MANY_PROCESSES)]


def limits_of(path: Path, folder: Path) -> Limits:
    scenario = load_scenario(folder)
    assert isinstance(scenario, MarketScenario)
    try:
        return choose_limits(scenario)
    except PowerFlowError as error:
        raise refusal(
            path, f"with no trading, {error}", "Check the units of its loads and impedances"
        ) from None


def _peaks() -> dict[str, float]:
    table = read_table(_SHAPES)
    rows = [row for row, time in enumerate(table.texts("time")) if time.startswith(_DAY)]
    return {shape: float(table.numbers(shape, rows=rows).max()) for shape in HOUSEHOLDS + BUSINESSES}


def graph_lines(agents: int) -> str:
    if agents <= _FULL_MESH_AGENTS:
        return 'partners = "all"  # or "nearest", "communities", "producers_consumers", "listed"\n'
    return 'partners = "nearest"  # "all" would need a link for each pair\nnearest = 8\n'


def feeder_lines(feeder: Feeder, path: str, limits: Limits) -> Iterator[str]:
    yield from ("[feeder]", f'path = "{path}"', *comments([*feeder.notes, *limits.remarks]))
    yield from (f"v_min_pu = {limits.v_min_pu}", f"v_max_pu = {limits.v_max_pu}")
    if any(bus.gen_kw or bus.gen_kvar for bus in feeder.buses):
        yield "background_generation = 1.0  # the feeder's own generation runs all day, outside the market"
    if any(line.rating_a is None for line in feeder.closed_lines):
        yield "# rating_a = 300  # for the lines that state no rating, which now have no limit"
    for (one, other), rating in limits.ratings_a.items():
        yield f"\n[[feeder.line]]\nfrom_bus = {quoted(one)}\nto_bus = {quoted(other)}\nrating_a = {rating}"


def _agent(site: Site, peaks: dict[str, float]) -> Iterator[str]:
    bus, peak = site.bus, peaks[site.load_shape]
    yield f"\n[[agent]]\nid = {quoted(site.id)}\nbus = {quoted(bus.id)}"
    if site.phase:
        yield f"phase = {quoted(site.phase)}"
    if bus.p_kw < 0:
        yield "[[agent.generator]]  # the feeder has a negative load here"
        yield from (f"{key} = {_number(-bus.p_kw)}" for key in ("min_kw", "max_kw"))
        yield from (f"{key} = {_number(-bus.q_kvar)}" for key in ("min_kvar", "max_kvar"))
    elif bus.p_kw == 0:
        yield f"[[agent.load]]\nkw = 0\nkvar = {_number(bus.q_kvar)}"
    else:
        yield f"[[agent.load]]\nkw = {_series(site.load_shape, bus.p_kw / peak)}"
        yield f"kvar = {_series(site.load_shape, bus.q_kvar / peak)}\nshed_price = 2.0"
    if site.pv_kw:
        yield f"[[agent.pv]]\nkw = {_series(site.pv_shape, site.pv_kw, 2)}"
    if site.battery_kw:
        power = _number(site.battery_kw, 2)
        yield f"[[agent.battery]]\ncapacity_kwh = {_number(2 * float(power))}"
        yield f"charge_kw = {power}\ndischarge_kw = {power}\nsoc_min = 0.1\nsoc_max = 0.9\nwear_cost = 0.01"


def _series(shape: str, scale: float, digits: int = 4) -> str:
    return f'{{ series = "{shape}", scale = {_number(scale, digits)} }}'


def _number(value: float, digits: int = 4) -> str:
    return repr(float(f"{value:.{digits}g}") + 0.0).removesuffix(".0")
