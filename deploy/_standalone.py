"""A participant that is started on its own: by hand, on its own host, or in a container."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from peerwatt.deploy._files import NODE, RECORD, Participant, RecordFile, read_stored
from peerwatt.deploy._imports import import_program
from peerwatt.deploy._nursery import Child, Nursery
from peerwatt.deploy._serve import hold_back, journal_path, serve
from peerwatt.outcome._events import EVENTS
from peerwatt.protocol._record import BUS, Event
from peerwatt.protocol._schemes import program_path
from peerwatt.protocol._setup import load_program
from peerwatt.schema._errors import InputError, Problem

_WARNINGS = ("lost", "rejected", "fault", "decision", "differs")
_ALWAYS = (*_WARNINGS, "started", "finished", "key_mismatch", "joined")
_ROUTINE_S = 10.0
"""Any other kind of event is shown at most this often."""
_TICK_S = 0.05  # Shorter restarts more punctually, and wakes more often.


def run_standalone(
    participant: Participant, state: Path, on_event: Callable[[Event], None] | None
) -> RecordFile:
    """A participant that has already seen its run through is not run again."""
    participant.check_against_roster()
    if not _is_over(participant, state):
        if participant.node.role != BUS:
            _preload(participant)
        if not participant.setup.crashes:
            return RecordFile(run_id=participant.setup.run_id, **vars(serve(participant, state, on_event)))
        _keep(participant, state, on_event)
    return read_stored(RecordFile, state / RECORD)


def _is_over(participant: Participant, state: Path) -> bool:
    run_id = participant.setup.run_id
    if not (state / RECORD).exists():
        return False
    if read_stored(RecordFile, state / RECORD).run_id != run_id:
        message = "holds the record of another run"
        raise InputError(Problem(str(state), "", message, f"Move its {RECORD} and {EVENTS} away first"))
    return not journal_path(state, run_id).exists()


def _preload(participant: Participant) -> None:
    """Imports before listening, so that a slow start is not taken for silence."""
    reference = participant.node.program
    try:
        import_program(program_path(reference)[0])
        load_program(reference)
    except (ImportError, AttributeError, ValueError) as error:
        remedy = "Install the same release of peerwatt that provisioned this run"
        raise InputError(Problem(str(participant.folder / NODE), "program", str(error), remedy)) from None


def _keep(participant: Participant, state: Path, on_event: Callable[[Event], None] | None) -> None:
    """Runs it in a child process, which a crash fault can kill and we can restart."""
    if (after_s := hold_back(participant.setup, state)) is None:
        return
    nursery, status = Nursery(), 0
    nursery.add(Child(participant.node.id, partial(_child, participant, state, on_event), state), after_s)
    try:
        while nursery:
            status = dict(nursery.tend()).get(participant.node.id, status)
            time.sleep(_TICK_S)
    finally:
        nursery.kill_all()
    if not (state / RECORD).exists():
        raise OSError(f"the participant's process ended with status {status} before it had finished")


def _child(participant: Participant, state: Path, on_event: Callable[[Event], None] | None) -> int:
    try:
        serve(participant, state, on_event)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


class EventLog:
    """A participant's events on stderr. Values are quoted, so that no id can forge a line."""

    def __init__(self) -> None:
        import structlog

        self._shown: dict[str, float] = {}
        self._log = structlog.wrap_logger(
            structlog.PrintLogger(sys.stderr),
            processors=[
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper("%H:%M:%S"),
                structlog.dev.ConsoleRenderer(
                    colors=False, sort_keys=False, repr_native_str=True, pad_event_to=9
                ),
            ],
        )

    def __call__(self, event: Event) -> None:
        kind, now = event["event"], time.monotonic()
        if kind not in _ALWAYS and now < self._shown.get(kind, 0.0):
            return
        self._shown[kind] = now + _ROUTINE_S
        fields = {name: value for name, value in event.items() if name not in ("event", "evidence")}
        failed = kind == "key_mismatch" or "error" in event
        log = self._log.error if failed else self._log.warning if kind in _WARNINGS else self._log.info
        with suppress(OSError):  # The market goes on if nobody reads the log any more.
            log(kind, **fields)
