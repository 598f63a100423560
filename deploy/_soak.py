"""One trial of a soak: a run under faults, judged against the central reference and against a clean run."""

import _thread
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from peerwatt.deploy._gauge import Gauge, Sample
from peerwatt.deploy._mayhem import draw_faults, is_harmless
from peerwatt.deploy._plan import cast, check_faults
from peerwatt.outcome._stored import StoredResult, open_result
from peerwatt.outcome._verify import verify_result
from peerwatt.protocol._faults import Crash, Fault, Rogue
from peerwatt.protocol._report import Event
from peerwatt.scenario._common import ScenarioBase
from peerwatt.schema._errors import InputError

_LONGEST_REAL_OUTAGE_S = 3.0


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
        parts, patience_s = cast(self.scenario), self.scenario.runtime.patience_s
        check_faults(trial.faults, parts)
        clean = self._clean()
        # Two outages may follow each other on one link, and must still add up to less than the patience.
        outage_s = 0.45 * patience_s if self.simulate else min(0.2 * patience_s, _LONGEST_REAL_OUTAGE_S)
        rounds, deaths = clean.summary["rounds"], self.scenario.clears_without_any_one
        trial.faults = trial.faults or draw_faults(trial.seed, parts, rounds, outage_s, deaths=deaths)
        faults = [fault for _, fault in check_faults(trial.faults, parts)]
        gauge, started = Gauge(), time.monotonic()
        result = self._timed("faulty", trial.faults, self.simulate, gauge.note)
        trial.wall_s, trial.samples, trial.participants = (
            time.monotonic() - started,
            gauge.samples,
            len(parts),
        )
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
    rogues = {fault.agent for fault in faults if isinstance(fault, Rogue)}
    yield from (f"{id!r} was honest, but expelled" for id in result.summary["expelled"] if id not in rogues)
    lasting = [fault for fault in faults if not is_harmless(fault, patience_s)]
    culprits = [fault.agent for fault in lasting if isinstance(fault, Crash | Rogue)]
    if len(culprits) == len(lasting):
        yield from (
            f"{id!r} was sound, but is absent" for id in result.summary["absent"] if id not in culprits
        )
