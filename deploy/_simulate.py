"""A whole run on the seeded simulator, leaving the same event files as real processes do."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from peerwatt.deploy._events import EVENTS, append, participant_folder, to_lines
from peerwatt.protocol._keys import Identity, RunNotary
from peerwatt.protocol._record import RunRecord
from peerwatt.protocol._report import Event
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._simulator import Simulator

_FLUSH_S = 0.5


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


def simulate(
    setups: Sequence[Setup], folder: Path, seed: int, on_event: Callable[[Event], None] | None
) -> RunRecord:
    run_id = setups[0].run_id
    identities = {setup.part.id: Identity.generate() for setup in setups}
    keys = {id: identity.public for id, identity in identities.items()}
    files = _EventFiles(folder, on_event)
    nodes = {s.part.id: (s, RunNotary(run_id, identities[s.part.id], keys.get)) for s in setups}
    simulator = Simulator(nodes, seed, files.add)
    interrupted = False
    try:
        simulator.run()
    except KeyboardInterrupt:
        interrupted = True
    finally:
        files.flush()
    return RunRecord(run_id, simulator.records(), keys, interrupted)
