"""Finds a scenario's participants, checks the faults against them, and tells each what it must know."""

import difflib
import importlib
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from peerwatt.protocol._codec import as_json
from peerwatt.protocol._faults import Crash, Fault, FaultError, Partition, RogueFault, actors, parse_fault
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, DIRECT, TRANSPORTS
from peerwatt.protocol._schemes import program_path, scheme_module
from peerwatt.protocol._setup import Patience, Setup, derive_seed
from peerwatt.scenario._common import Runtime, ScenarioBase
from peerwatt.scenario._plugins import check_plugins
from peerwatt.schema._errors import InputError, Problem


def cast(scenario: ScenarioBase) -> list[Part]:
    check_plugins(scenario)
    return list(scheme_module(scenario.scheme, "deploy", "cast").cast(scenario))


def with_bus(parts: Sequence[Part], transport: str) -> list[Part]:
    """All of a run's processes. The bus comes last, and is told only who may talk to whom."""
    if transport not in TRANSPORTS:
        raise InputError(Problem("", "--transport", f"is {transport!r}", f"Give {' or '.join(TRANSPORTS)}"))
    if transport == DIRECT:
        return list(parts)
    links, id = {part.id: part.peers for part in parts}, BUS
    while id in links:
        id = f"message-{id}"
    return [*parts, Part(id, BUS, "", tuple(links), {"links": links})]


def plan(
    parts: Sequence[Part], runtime: Runtime, *, seed: int, faults: Sequence[str], start_s: float
) -> list[Setup]:
    """The setups of one run, under a fresh run id. `start_s` is the default start patience."""
    _check_links([part for part in parts if part.role != BUS])
    parsed, run_id = check_faults(faults, parts), secrets.token_hex(8)
    return [set_up(part, run_id, patience_of(runtime, start_s), seed, parsed) for part in parts]


def patience_of(runtime: Runtime, start_s: float) -> Patience:
    return Patience(runtime.patience_s, runtime.start_patience_s or start_s, runtime.round_limit_s)


def set_up(
    part: Part, run_id: str, patience: Patience, seed: int, faults: Sequence[tuple[str, Fault]]
) -> Setup:
    return Setup(
        run_id,
        replace(part, peers=tuple(part.peers), data=as_json(dict(part.data))),
        derive_seed(seed, part.id),
        patience,
        tuple(text for text, fault in faults if part.id in (actors(fault) or (part.id,))),
    )


def check_faults(texts: Sequence[str], parts: Sequence[Part]) -> list[tuple[str, Fault]]:
    """Raises one `InputError` for all that is wrong."""
    by_id = {part.id: part for part in parts}
    parsed, problems = [], []
    for text in texts:
        try:
            parsed.append((text, parse_fault(text)))
            messages = list(_objections(parsed[-1][1], by_id))
        except FaultError as error:
            messages = [str(error)]
        problems += [Problem("", f"--fault {text}", message) for message in messages]
    if problems:
        raise InputError(problems)
    return parsed


def _objections(fault: Fault, parts: Mapping[str, Part]) -> Iterator[str]:
    targets = fault.order.targets if isinstance(fault, RogueFault) else ()
    unknown = [name for name in (*(actors(fault) or ()), *targets) if name not in parts]
    for name in unknown:
        nearest = difflib.get_close_matches(name, parts, n=3) or list(parts)[:3]
        hint = f"Ids here are like {', '.join(map(repr, nearest))}"
        yield f"no participant is called {name!r}. {'Give --transport bus' if name == BUS else hint}"
    buses = {id for id, part in parts.items() if part.role == BUS}
    if not isinstance(fault, Crash) and not buses.isdisjoint([*(actors(fault) or ()), *targets]):
        yield "the bus can only be given a crash fault"
        return
    if isinstance(fault, Partition) and set(fault.agents) >= parts.keys() - buses:
        yield "a partition that holds everyone cuts no link. Name the participants on one side"
    if isinstance(fault, RogueFault) and not unknown:
        yield from _rogue_objections(fault, parts[fault.agent])


def _rogue_objections(fault: RogueFault, part: Part) -> Iterator[str]:
    module = importlib.import_module(program_path(part.program)[0])
    modes = tuple(getattr(module, "ROGUE_MODES", ()))
    if not modes:
        yield f"{part.id!r} ({part.role}) has no rogue modes"
    elif check := getattr(module, "rogue_objections", None):
        yield from check(fault.order)
    elif fault.order.mode not in modes:
        yield f"unknown mode {fault.order.mode!r}. Use one of {', '.join(modes)}"
    for target in fault.order.targets:
        if target not in part.peers:
            yield f"{part.id!r} has no link to its target {target!r}"


def _check_links(parts: Sequence[Part]) -> None:
    """A cast that fails here is a bug of ours, and would otherwise show as a long silence."""
    peers = {part.id: set(part.peers) for part in parts}
    if len(peers) != len(parts):
        raise ValueError("two participants share an id")
    for part in parts:
        for peer in part.peers:
            if peer == part.id or part.id not in peers.get(peer, ()):
                raise ValueError(f"the link from {part.id!r} to {peer!r} is not mutual")
