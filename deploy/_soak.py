"""One trial of a soak: a run under seeded faults, judged against the central reference and a clean run."""

import _thread
import os
import random
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol
from urllib.parse import quote

import psutil

from peerwatt.deploy._plan import cast, check_faults, with_bus
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.protocol._faults import Chance, Crash, Fault, Partition, RogueFault
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, Event
from peerwatt.scenario._common import ScenarioBase
from peerwatt.schema._errors import InputError
from peerwatt.verification._verify import verify_result

_WORST_LOSS = 0.5
_WORST_CORRUPTION = 0.2
_EVERY_S = 1.0  # Shorter catches briefer peaks, and takes time from the run.
_LONGEST_REAL_OUTAGE_S = 3.0  # Longer tests more, and makes each trial slower.


def is_harmless(fault: Fault, patience_s: float) -> bool:
    """Whether the fault may cost time, but nothing else."""
    if isinstance(fault, Chance):
        return fault.rate <= {"loss": _WORST_LOSS, "corrupt": _WORST_CORRUPTION, "duplicate": 1}[fault.kind]
    if isinstance(fault, Crash):
        return fault.restart_s is not None and fault.restart_s < patience_s
    if isinstance(fault, Partition):
        return fault.seconds < patience_s
    return not isinstance(fault, RogueFault)


def draw_faults(seed: int, parts: Sequence[Part], rounds: int, outage_s: float, *, deaths: bool) -> list[str]:
    """Outages last up to `outage_s`. With `deaths`, an agent sometimes stays dead."""
    rng = random.Random(f"faults/{seed}")
    return [*_link_faults(rng), *_outages(rng, parts, max(rounds - 1, 1), outage_s, deaths)]


def _link_faults(rng: random.Random) -> Iterator[str]:
    yield f"loss:rate={rng.choice([0.01, 0.05, 0.1, 0.2, 0.3, _WORST_LOSS])}"
    if rng.random() < 0.5:
        ms = rng.choice([2, 5, 20])
        yield f"delay:ms={ms},jitter_ms={rng.randint(0, ms)}"
    if rng.random() < 0.5:
        yield f"duplicate:rate={rng.choice([0.01, 0.05, 0.2])}"
    if rng.random() < 0.5:
        yield f"corrupt:rate={rng.choice([0.01, 0.05])}"


def _outages(
    rng: random.Random, parts: Sequence[Part], rounds: int, outage_s: float, deaths: bool
) -> Iterator[str]:
    ids = [quote(part.id, safe="") for part in parts]
    agents = [id for id, part in zip(ids, parts, strict=True) if part.role == "agent"]
    if rng.random() < 0.5:
        restart_s = rng.uniform(0, outage_s)
        yield f"crash:agent={rng.choice(ids)},round={rng.randint(0, rounds)},restart_s={restart_s:.1f}"
    ids = [id for id, part in zip(ids, parts, strict=True) if part.role != BUS]
    if rng.random() < 0.5 and len(ids) > 1:
        side = "+".join(rng.sample(ids, rng.randint(1, min(len(ids) // 2, 5))))
        yield f"partition:agents={side},round={rng.randint(0, rounds)},seconds={rng.uniform(0, outage_s):.1f}"
    if rng.random() < 0.2 and deaths and len(agents) > 2:
        yield f"crash:agent={rng.choice(agents)},round={rng.randint(0, rounds // 2)}"


@dataclass(frozen=True)
class Sample:
    round: int
    memory_mb: float
    """The largest resident size of any one process."""
    files: int
    """The most files that any one process has open."""


class UsageMeter:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._processes: dict[int, psutil.Process] = {}
        self._next = 0.0

    def note(self, event: Event) -> None:
        if event["event"] == "started":
            with suppress(psutil.Error):
                self._processes[event["pid"]] = psutil.Process(event["pid"])
        elif event["event"] == "round" and time.monotonic() >= self._next:
            self._sample(event.get("round", 0))

    def leftovers(self) -> list[int]:
        """The participants' processes that still exist, zombies included."""
        return [
            pid for pid, process in self._processes.items() if pid != os.getpid() and process.is_running()
        ]

    def _sample(self, round: int) -> None:
        readings = []
        for process in self._processes.values():
            with suppress(psutil.Error):
                readings.append((process.memory_info().rss / 2**20, process.num_fds()))
        if readings:
            self.samples.append(Sample(round, max(mb for mb, _ in readings), max(n for _, n in readings)))
        self._next = time.monotonic() + _EVERY_S


class Runner(Protocol):
    def __call__(
        self, folder: Path, faults: Sequence[str], simulate: bool, on_event: Callable[[Event], None] | None
    ) -> StoredResult: ...


@dataclass
class Trial:
    seed: int
    faults: list[str]
    status: str = "failed"
    participants: int = 0
    rounds: int = 0
    wall_s: float = 0.0
    dropped: int = 0
    gap: float | None = None
    samples: list[Sample] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Soak:
    scenario: ScenarioBase
    run: Runner
    folder: Path
    """Left behind only if the trial fails."""
    simulate: bool
    timeout_s: float
    clean_copy: Path | None = None
    """Where the run without faults is kept for later trials, if it is the same for every seed."""
    transport: str = BUS

    def trial(self, seed: int, faults: Sequence[str]) -> Trial:
        """With no faults given, the seed draws some."""
        trial = Trial(seed, list(faults))
        try:
            self._attempt(trial)
        except InputError:
            raise
        except Exception as error:
            trial.failures.append(f"it raised {error!r}")
        if not trial.failures:
            shutil.rmtree(self.folder)
        return trial

    def _attempt(self, trial: Trial) -> None:
        parts, patience_s = with_bus(cast(self.scenario), self.transport), self.scenario.runtime.patience_s
        check_faults(trial.faults, parts)
        clean = self._clean()
        # Two outages may follow each other on one link, and must still add up to less than the patience.
        outage_s = 0.45 * patience_s if self.simulate else min(0.2 * patience_s, _LONGEST_REAL_OUTAGE_S)
        rounds, deaths = clean.summary["rounds"], self.scenario.clears_without_any_one
        trial.faults = trial.faults or draw_faults(trial.seed, parts, rounds, outage_s, deaths=deaths)
        faults = [fault for _, fault in check_faults(trial.faults, parts)]
        gauge, started = UsageMeter(), time.monotonic()
        result = self._timed("faulty", trial.faults, self.simulate, gauge.note)
        trial.wall_s, trial.samples = time.monotonic() - started, gauge.samples
        trial.participants = len(result.summary["participants"])
        summary = result.summary
        trial.status, trial.rounds = summary["status"], summary["rounds"]
        trial.dropped = summary["messages"]["dropped"]
        trial.failures += [f"process {pid} was left behind" for pid in gauge.leftovers()]
        harmless = all(is_harmless(fault, patience_s) for fault in faults)
        trial.failures += _differences(clean, result) if harmless else _injustices(result, faults, patience_s)
        verdict = verify_result(result)
        trial.gap = verdict.figures.get("gap")
        # What is left after a lasting fault may have no solution. The reference must then find none either.
        rightly_infeasible = trial.status == "infeasible" and verdict.figures.get("central_cost", 0) is None
        if harmless or not rightly_infeasible:
            trial.failures += verdict.failures

    def _clean(self) -> StoredResult:
        if self.clean_copy and self.clean_copy.exists():
            return open_result(shutil.copytree(self.clean_copy, self.folder / "clean"))
        clean = self._timed("clean", (), True, None)
        if self.clean_copy:
            shutil.copytree(clean.folder, self.clean_copy)
        return clean

    def _timed(
        self, name: str, faults: Sequence[str], simulate: bool, on_event: Callable[[Event], None] | None
    ) -> StoredResult:
        watchdog = threading.Timer(self.timeout_s, _thread.interrupt_main)
        deadline = time.monotonic() + self.timeout_s
        watchdog.start()
        try:
            result = self.run(self.folder / name, faults, simulate, on_event)
            if result.summary["status"] == "interrupted":
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            if time.monotonic() < deadline:
                raise
            raise TimeoutError(f"the {name} run had not ended after {self.timeout_s:g} s") from None
        finally:
            watchdog.cancel()
        return result


def _differences(clean: StoredResult, result: StoredResult) -> Iterator[str]:
    for key in ("status", "rounds", "total_cost", "absent", "expelled", "cut_links"):
        if result.summary[key] != clean.summary[key]:
            yield f"{key} is {result.summary[key]}, but {clean.summary[key]} without faults"
    for name in clean.summary["files"]:
        if name.endswith(".csv") and (
            name not in result.summary["files"] or result.rows(name) != clean.rows(name)
        ):
            yield f"{name} differs from the run without faults"


def _injustices(result: StoredResult, faults: Sequence[Fault], patience_s: float) -> Iterator[str]:
    rogues = {fault.agent for fault in faults if isinstance(fault, RogueFault)}
    yield from (f"{id!r} was honest, but expelled" for id in result.summary["expelled"] if id not in rogues)
    lasting = [fault for fault in faults if not is_harmless(fault, patience_s)]
    culprits = [fault.agent for fault in lasting if isinstance(fault, Crash | RogueFault)]
    if len(culprits) == len(lasting):
        yield from (
            f"{id!r} was sound, but is absent" for id in result.summary["absent"] if id not in culprits
        )
