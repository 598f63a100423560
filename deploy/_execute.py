"""Runs a cast on this machine, as real processes or on the simulator."""

from collections.abc import Callable, Sequence
from pathlib import Path

from peerwatt.deploy import _simulate
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._launch import launch
from peerwatt.deploy._plan import plan
from peerwatt.deploy._signals import sigterm_as_interrupt
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import RunRecord
from peerwatt.protocol._report import Event
from peerwatt.scenario._common import Runtime

_START_S = 2.0
_START_S_EACH = 0.2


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
    start_s = runtime.patience_s + _START_S + _START_S_EACH * len(parts)
    setups = plan(parts, runtime, seed=seed, faults=faults, start_s=start_s)
    folder = Path(folder).absolute()
    for part in parts:
        participant_folder(folder, part.id).mkdir(parents=True, exist_ok=True)
    with sigterm_as_interrupt():
        if simulate:
            return _simulate.simulate(setups, folder, seed, on_event)
        return launch(setups, folder, on_event)
