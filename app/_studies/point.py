"""A runner's process. It reads orders on stdin and answers on stdout, until its parent goes or forgets it."""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from peerwatt._days import run_days
from peerwatt._run import RunOptions, run_scenario
from peerwatt.deploy._forkclient import GC_THRESHOLD
from peerwatt.outcome._text import json_data
from peerwatt.scenario._common import ScenarioBase
from peerwatt.schema._errors import InputError
from peerwatt.schema._registry import passing
from peerwatt.verification._verify import verify_result

_IDLE_S = 30.0


@dataclass(frozen=True)
class Work:
    scenarios: tuple[ScenarioBase, ...]
    """One for each day."""
    options: RunOptions
    days: int | None
    verify: bool
    plugins: bytes
    """Pickled, or empty."""


def failure(error: BaseException) -> dict[str, Any]:
    """The answer for a point that gave no result."""
    if isinstance(error, InputError):
        return {"status": "invalid", "reason": "; ".join(map(str, error.problems))}
    return {"status": "error", "reason": f"{type(error).__name__}: {error}"}


def _answer(work: Work, folder: Path) -> dict[str, Any]:
    options = replace(work.options, out=folder)
    if work.days is None:
        result = run_scenario(work.scenarios[0], options)
    else:
        result = run_days(work.scenarios.__getitem__, work.days, options)
    if result.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    answer = {"summary": result.summary}
    if work.verify:
        verdict = verify_result(result)
        answer["verify"] = json_data({"ok": verdict.ok, "failures": verdict.failures, **verdict.figures})
    return answer


def serve() -> None:
    gc.set_threshold(GC_THRESHOLD)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Solvers and plug-ins may print.
    orders: queue.SimpleQueue[tuple[bytes, Path]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    with suppress(KeyboardInterrupt, queue.Empty, BrokenPipeError):
        while True:
            work, folder = orders.get(timeout=_IDLE_S)
            try:
                own: Work = pickle.loads(work)
                with passing(pickle.loads(own.plugins) if own.plugins else None):
                    answer = _answer(own, folder)
            except Exception as error:
                answer = failure(error)
            pickle.dump(answer, answers)
            answers.flush()
    sys.stdout.flush()
    os._exit(0)  # The listener still waits on stdin.


def _listen(orders: "queue.SimpleQueue[tuple[bytes, Path]]") -> None:
    with suppress(EOFError, pickle.UnpicklingError), os.fdopen(os.dup(0), "rb") as stream:
        while True:
            orders.put(pickle.load(stream))
    os.kill(os.getpid(), signal.SIGTERM)
