"""One run, from a scenario to a result folder. The command line and the Python API both come through here."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from peerwatt.deploy._execute import execute
from peerwatt.deploy._market.warm import warmed
from peerwatt.deploy._plan import cast, check_faults, with_bus
from peerwatt.outcome._folder import new_folder
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.outcome._write import Conditions, claim_for, write_result
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, Event, NodeRecord, RunRecord
from peerwatt.protocol._schemes import scheme_module
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._plugins import check_plugins
from peerwatt.schema._errors import InputError, Problem


@dataclass(frozen=True)
class RunOptions:
    out: Path | None = None
    """By default a new folder under `results`."""
    force: bool = False
    seed: int = 0
    faults: Sequence[str] = ()
    simulate: bool = False
    after: Path | None = None
    """The peer-to-peer result that phase balancing starts from."""
    warm: Path | None = None
    """An earlier result of the market, to start the rounds from."""
    transport: str = BUS
    central: bool = False
    trace: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.seed, Integral) or not 0 <= self.seed < 2**63:
            raise InputError(
                Problem("", "--seed", f"is {self.seed!r}", "Give a whole number from 0 to 2^63 - 1")
            )
        object.__setattr__(self, "seed", int(self.seed))  # It may be one of numpy's.


def run_scenario(
    scenario: ScenarioBase,
    options: RunOptions,
    *,
    on_start: Callable[[Path, Sequence[Part]], None] | None = None,
    on_event: Callable[[Event], None] | None = None,
) -> StoredResult:
    started = time.monotonic()
    if options.trace:
        _check_traceable(scenario)
    if options.central:
        return _solve(scenario, options, started)
    if options.after:
        from peerwatt.deploy._phases.after import after_market

        if options.out and options.out.resolve() == options.after.resolve():
            raise InputError(Problem("", "--out", "is the folder of --after", "Give another folder"))
        # This scenario is what is cast and stored, so the new result stands without the earlier one.
        scenario = after_market(scenario, _whole_result(options.after))
    parts = cast(scenario)
    if options.warm:
        parts = warmed(parts, scenario, _whole_result(options.warm))
    if options.trace:
        parts = scheme_module(scenario.scheme, "deploy", "cast").traced(parts)
    check_faults(options.faults, with_bus(parts, options.transport))
    folder = options.out or new_folder(scenario.name)
    conditions = Conditions(
        options.seed, options.faults, options.simulate, bool(options.warm), options.transport
    )
    try:
        with claim_for(
            folder, scenario, {part.id: part.role for part in parts}, conditions, force=options.force
        ):
            if on_start:
                on_start(folder, parts)
            if not options.simulate:
                # This process is idle while the participants start, so it imports what it will need later.
                threading.Thread(target=_import_assembler, args=(scenario.scheme,)).start()
            record = execute(
                parts,
                scenario.runtime,
                folder=folder,
                seed=options.seed,
                faults=options.faults,
                simulate=options.simulate,
                transport=options.transport,
                on_event=on_event,
            )
            wall_s = time.monotonic() - started
            summary = write_result(folder, scenario, record, conditions, wall_s, strict=not options.faults)
    except InputError:
        if options.out is None:
            with suppress(OSError):
                folder.rmdir()
        raise
    return StoredResult(folder, summary)


def _check_traceable(scenario: ScenarioBase) -> None:
    from peerwatt.scenario._market.schema import MarketScenario

    if not isinstance(scenario, MarketScenario):
        message = (
            f"records the rounds of a peer-to-peer market, and not those of the {scenario.scheme} scheme"
        )
    elif not scenario.sees_devices:
        message = "is refused in a community, since a trace shows the members' private offers"
    else:
        return
    raise InputError(Problem("", "--trace", message, "Leave the option out"))


def _solve(scenario: ScenarioBase, options: RunOptions, started: float) -> StoredResult:
    from peerwatt.scenario._market.schema import MarketScenario
    from peerwatt.verification._market.central import central

    if not isinstance(scenario, MarketScenario) or not scenario.sees_devices:
        message = "solves only a peer-to-peer market that holds all its agents' devices"
        raise InputError(Problem("", "--central", message, "Leave the option out"))
    of_rounds = {
        "fault": options.faults,
        "warm": options.warm,
        "after": options.after,
        "trace": options.trace,
    }
    for name, given in of_rounds.items():
        if given:
            message = "does not go with --central, which has no rounds"
            raise InputError(Problem("", f"--{name}", message, "Leave one of them out"))
    check_plugins(scenario)
    folder, conditions = options.out or new_folder(scenario.name), Conditions(options.seed)
    nodes = {agent.id: NodeRecord(agent.id, "agent", output={}) for agent in scenario.agent}
    with claim_for(folder, scenario, dict.fromkeys(nodes, "agent"), conditions, force=options.force):
        outcome, record = central(scenario), RunRecord(secrets.token_hex(8), nodes, {})
        return StoredResult(
            folder, write_result(folder, scenario, record, conditions, time.monotonic() - started, outcome)
        )


def _whole_result(folder: Path) -> StoredResult:
    if (result := open_result(folder)).side:
        message = f"holds only the {result.side}'s part of a market"
        raise InputError(Problem(str(folder), "", message, "Give a result of `peerwatt run`"))
    return result


def _import_assembler(scheme: str) -> None:
    with suppress(Exception):  # The import that counts comes later, and reports any error.
        scheme_module(scheme, "outcome", "assemble")
