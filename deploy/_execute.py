"""Runs a cast on this machine, as real processes or on the simulator."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from peerwatt.deploy import _simulate
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._launch import launch
from peerwatt.deploy._plan import plan
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import RunRecord
from peerwatt.protocol._report import Event
from peerwatt.scenario._common import Runtime


def execute(
    parts: Sequence[Part],
    runtime: Runtime,
    *,
    folder: Path,
    seed: int = 0,
    faults: Sequence[str] = (),
    simulate: bool = False,
    on_event: Callable[[Event], None] | None = None,
) -> RunRecord:
    """Blocks until the run is over. Ctrl-C and SIGTERM end it with `interrupted` set.

    Each participant appends to `folder/participants/<name>/events.jsonl`, and `on_event` sees each
    event in the calling thread. Bad faults raise `InputError` before anything starts.
    """
    setups = plan(parts, runtime, seed=seed, faults=faults, local=True)
    folder = Path(folder).absolute()
    for part in parts:
        participant_folder(folder, part.id).mkdir(parents=True, exist_ok=True)
    with sigterm_as_interrupt():
        if simulate:
            return _simulate.simulate(setups, folder, seed, on_event)
        return launch(setups, folder, on_event)


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Leaves alone a handler that the caller has set, and does nothing outside the main thread."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
