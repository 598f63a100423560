"""One run, from a scenario to a result folder. The command line and the Python API both come through here."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from peerwatt.deploy._execute import execute
from peerwatt.deploy._plan import cast, check_faults
from peerwatt.outcome._events import Event
from peerwatt.outcome._folder import claim, new_folder
from peerwatt.outcome._market.warm import warmed
from peerwatt.outcome._scheme import Outcome
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.outcome._write import store_scenario, summarise, write_result
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import NodeRecord, RunRecord
from peerwatt.protocol._schemes import scheme_module
from peerwatt.scenario._common import ScenarioBase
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
    scenario = _build_on_earlier_results(scenario, options)
    parts = cast(scenario)
    if options.warm:
        parts = warmed(parts, scenario, open_result(options.warm))
    check_faults(options.faults, parts)
    folder = options.out or new_folder(scenario.name)
    try:
        with claim(folder, _provisional_summary(scenario, parts, options), force=options.force):
            store_scenario(folder, scenario)
            if on_start:
                on_start(folder, parts)
            record = _execute(scenario, parts, folder, options, on_event)
            summary = write_result(
                folder,
                scenario,
                record,
                wall_s=time.monotonic() - started,
                seed=options.seed,
                faults=options.faults,
                simulated=options.simulate,
                extra={"warm_start": True} if options.warm else None,
            )
    except InputError:
        if options.out is None:
            with suppress(OSError):
                folder.rmdir()
        raise
    return StoredResult(folder, summary)


def _build_on_earlier_results(scenario: ScenarioBase, options: RunOptions) -> ScenarioBase:
    """Each option that names an earlier result changes the scenario here, before anything is written.

    What this returns is what is cast and stored, so the new result stands without the earlier one.
    """
    if options.after:
        from peerwatt.outcome._phases.after import after_market

        if options.out and options.out.resolve() == options.after.resolve():
            raise InputError(Problem("", "--out", "is the folder of --after", "Give another folder"))
        scenario = after_market(scenario, open_result(options.after))
    return scenario


def _provisional_summary(
    scenario: ScenarioBase, parts: Sequence[Part], options: RunOptions
) -> dict[str, object]:
    """What the folder says if this process never gets to write the real summary."""
    record = RunRecord("", {part.id: NodeRecord(part.id, part.role) for part in parts}, {}, interrupted=True)
    outcome = Outcome("interrupted", rounds=0, reason="the run ended before its result was written")
    return summarise(
        scenario,
        record,
        outcome,
        wall_s=0,
        seed=options.seed,
        faults=options.faults,
        simulated=options.simulate,
    )


def _execute(
    scenario: ScenarioBase,
    parts: Sequence[Part],
    folder: Path,
    options: RunOptions,
    on_event: Callable[[Event], None] | None,
) -> RunRecord:
    if not options.simulate:
        # This process is idle while the participants start, so it imports what it will need after them.
        threading.Thread(target=_import_assembler, args=(scenario.scheme,), name="peerwatt-import").start()
    return execute(
        parts,
        scenario.runtime,
        folder=folder,
        seed=options.seed,
        faults=options.faults,
        simulate=options.simulate,
        on_event=on_event,
    )


def _import_assembler(scheme: str) -> None:
    with suppress(Exception):  # The import that counts comes later, and reports any error.
        scheme_module(scheme, "outcome", "assemble")
