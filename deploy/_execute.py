"""Runs a cast on this machine, as real processes or on the simulator."""

import json
import os
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from peerwatt.deploy._events import append, participant_folder, to_lines
from peerwatt.deploy._plan import plan, with_bus
from peerwatt.deploy._signals import sigterm_as_interrupt
from peerwatt.outcome._events import EVENTS
from peerwatt.protocol._calm import CalmSimulator
from peerwatt.protocol._keys import Identity, RunNotary
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, Event, RunRecord
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._simulator import Simulator
from peerwatt.scenario._common import Runtime

_START_S = 2.0  # With the next, time to start. More suits a slow machine, and notices a dead start later.
_START_S_EACH = 0.2
_PROCESSES_A_CORE = 50  # Beyond this the patience grows. Lower is safer, and notices a loss later.
_FLUSH_S = 0.5  # Longer opens fewer files, and the live view lags more.


def execute(
    parts: Sequence[Part],
    runtime: Runtime,
    *,
    folder: Path,
    seed: int = 0,
    faults: Sequence[str] = (),
    simulate: bool = False,
    transport: str = BUS,
    on_event: Callable[[Event], None] | None = None,
) -> RunRecord:
    """Blocks until the run is over. Ctrl-C and SIGTERM end it with `interrupted` set.

    Each participant appends to `folder/participants/<name>/events.jsonl`, and `on_event` sees each
    event in the calling thread. Bad faults raise `InputError` before anything starts.
    """
    parts = with_bus(parts, transport)
    runtime = runtime if simulate else _for_a_crowd(runtime, len(parts))
    start_s = runtime.patience_s + _START_S + _START_S_EACH * len(parts)
    setups = plan(parts, runtime, seed=seed, faults=faults, start_s=start_s)
    folder = Path(folder).absolute()
    for part in parts:
        participant_folder(folder, part.id).mkdir(parents=True, exist_ok=True)
    with sigterm_as_interrupt():
        if simulate:
            return _simulate(setups, folder, seed, on_event)
        from peerwatt.deploy._launch import launch  # The simulator needs no sockets.

        return launch(setups, folder, on_event)


def _for_a_crowd(runtime: Runtime, processes: int) -> Runtime:
    """Where many processes share a core, each waits long for its turn, and asking after it only adds work."""
    crowding = max(processes / (_PROCESSES_A_CORE * (os.cpu_count() or 1)), 1.0)
    longer = {key: crowding * getattr(runtime, key) for key in ("patience_s", "round_limit_s")}
    return runtime.model_copy(update=longer)


class _EventFiles:
    """Appends in batches, because a thousand participants cannot each keep a file open."""

    def __init__(self, folder: Path, on_event: Callable[[Event], None] | None) -> None:
        self._folder = folder
        self._on_event = on_event
        self._epoch = time.time()
        self._flushed = time.monotonic()
        self._pending: defaultdict[str, list[bytes]] = defaultdict(list)

    def add(self, events: list[Event], virtual_time: float) -> None:
        lines = to_lines(events, self._epoch + virtual_time)
        self._pending[events[0]["participant"]].append(lines)
        if self._on_event:
            for line in lines.splitlines():
                self._on_event(json.loads(line))
        if time.monotonic() > self._flushed + _FLUSH_S:
            self.flush()

    def flush(self) -> None:
        while self._pending:
            id, lines = self._pending.popitem()
            append(participant_folder(self._folder, id) / EVENTS, b"".join(lines))
        self._flushed = time.monotonic()


def _simulate(
    setups: Sequence[Setup], folder: Path, seed: int, on_event: Callable[[Event], None] | None
) -> RunRecord:
    """It leaves the same event files as real processes do."""
    run_id, bus = setups[0].run_id, next((setup for setup in setups if setup.part.role == BUS), None)
    calm = not any(setup.faults for setup in setups)
    setups = [setup for setup in setups if setup is not bus]
    identities = {setup.part.id: Identity.generate() for setup in setups}
    keys = {id: identity.public for id, identity in identities.items()}
    files = _EventFiles(folder, on_event)
    nodes = {s.part.id: (s, RunNotary(run_id, identities[s.part.id], keys.get)) for s in setups}
    simulator = (CalmSimulator if calm else Simulator)(nodes, seed, files.add, bus)
    interrupted = False
    try:
        simulator.run()
    except KeyboardInterrupt:
        interrupted = True
    finally:
        files.flush()
    return RunRecord(run_id, simulator.records(), keys, interrupted, simulator.bus_record())
