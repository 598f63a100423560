"""What an executor calls for each point, on whichever machine it chooses.

The point itself runs in a *runner*, a process that this one starts and uses again. So an executor's threads
work in parallel, every machine computes with one thread, and a crash costs no other point. An order holds
its scenario, and the answer all that is kept, so no disk is shared. A cluster's scheduler imports this
module too, which is why it is light.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peerwatt import __version__
from peerwatt.deploy._forkclient import ONE_THREAD, import_path

_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from peerwatt._studies.point import serve; serve()"
_ATTEMPTS = 2
"""A point that kills two runners is taken to be the cause."""
_STOP_S = 5.0


@dataclass(frozen=True)
class Order:
    sweep: str
    """A runner serves one sweep, so that the next one sees a plug-in that was edited."""
    version: str
    work: bytes
    """Pickled, for `point.serve`."""
    keep: bool


class _Runner:
    def __init__(self, sweep: str) -> None:
        self.sweep, self.owner, self.busy = sweep, os.getpid(), False
        # In a session of its own, Ctrl-C reaches only the sweep.
        self.process = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *import_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )

    def ask(self, work: bytes, folder: Path) -> dict[str, Any] | None:
        """None if it died."""
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump((work, folder), self.process.stdin)
            self.process.stdin.flush()
            answer: dict[str, Any] = pickle.load(self.process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.stop()
            return None
        return answer

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()


_lock = threading.Lock()
_runners: list[_Runner] = []
_ended: set[str] = set()


def run_point(order: Order) -> dict[str, Any]:
    """The runner's answer. With `keep`, its `archive` is the result folder as a ZIP file."""
    if order.version != __version__:
        raise RuntimeError(f"the worker has peerwatt {__version__}, and the sweep {order.version}")
    for _ in range(_ATTEMPTS):
        with tempfile.TemporaryDirectory(prefix="peerwatt-sweep-", ignore_cleanup_errors=True) as scratch:
            runner, folder = _take(order.sweep), Path(scratch, "result")
            answer = runner.ask(order.work, folder)
            runner.busy = False
            if answer is None:
                continue
            if order.keep and "summary" in answer:
                answer["archive"] = Path(shutil.make_archive(str(folder), "zip", folder)).read_bytes()
            return answer
    raise RuntimeError(f"its process died {_ATTEMPTS} times, with status {runner.process.returncode}")


def _take(sweep: str) -> _Runner:
    with _lock:
        if sweep in _ended:
            raise RuntimeError("the sweep has ended")
        _runners[:] = [one for one in _runners if one.owner == os.getpid() and one.process.poll() is None]
        runner = next((one for one in _runners if one.sweep == sweep and not one.busy), None)
        if runner is None:
            _runners.append(runner := _Runner(sweep))
        runner.busy = True
        return runner


def dismiss(sweep: str) -> None:
    """Ends this process's runners of a sweep. Those elsewhere leave once they have been idle for a while."""
    with _lock:
        _ended.add(sweep)
        own = [one for one in _runners if one.sweep == sweep]
    for runner in own:
        runner.stop()
