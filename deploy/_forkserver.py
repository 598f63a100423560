"""The fork server: a fresh interpreter that imports the libraries once and forks each participant or job.

It takes JSON orders, one a line, on its standard input, and reports on its standard output. When its
input closes, for whatever reason, it kills its children and removes the run's private folder.
"""

import gc
import json
import os
import select
import shutil
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from peerwatt.deploy._files import DataFile, NodeFile, Participant, RecordFile
from peerwatt.deploy._forkclient import GC_THRESHOLD
from peerwatt.deploy._imports import import_program
from peerwatt.deploy._nursery import Child, Nursery
from peerwatt.deploy._serve import serve
from peerwatt.protocol._bus.seals import Seals
from peerwatt.protocol._keys import Identity

_TICK_S = 0.02  # Shorter notices an exit sooner, and wakes more often.


class _Server:
    def __init__(self) -> None:
        self._orders, self._reports = os.dup(0), os.dup(1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._nursery = Nursery()
        self._private: str | None = None
        self._gate: tuple[int, int] | None = None

    def run(self) -> None:
        try:
            with suppress(BrokenPipeError, KeyboardInterrupt):
                self._obey()
        finally:
            self._nursery.kill_all()
            if self._private:
                shutil.rmtree(self._private, ignore_errors=True)

    def _obey(self) -> None:
        pending = b""
        while True:
            self._tend()
            if select.select([self._orders], [], [], _TICK_S if self._nursery else None)[0]:
                if not (received := os.read(self._orders, 1 << 16)):
                    return
                *lines, pending = (pending + received).split(b"\n")
                for line in lines:
                    self._carry_out(json.loads(line))

    def _carry_out(self, order: dict[str, Any]) -> None:
        self._private = order.get("private", self._private)
        sys.path[:] = order.get("path", sys.path)
        for name in order.get("import", ()):
            with suppress(Exception):  # Its participants meet the same error, and put it in their records.
                getattr(import_program(name), "preload", lambda: None)()
        # Frozen objects are never scanned, so the pages that hold them stay shared with the children.
        gc.freeze()
        if "start" in order:
            self._start(order["start"])
        if "call" in order:
            name, module, words = order["call"]
            self._nursery.add(Child(name, partial(self._call, module, words)))
            self._tend()
        if "kill" in order:
            self._nursery.kill(order["kill"])

    def _start(self, starts: list[tuple[str, str, float]]) -> None:
        """All are forked before any runs. Else the first would starve us, and give up on the last."""
        for name, folder, after_s in starts:
            self._nursery.add(Child(name, partial(self._participate, Path(folder)), Path(folder)), after_s)
        self._gate = os.pipe()
        self._tend()
        for end in self._gate:
            os.close(end)
        self._gate = None

    def _tend(self) -> None:
        for name, status in self._nursery.tend():
            os.write(self._reports, json.dumps({"ended": name, "status": status}).encode() + b"\n")

    def _part_ways(self) -> None:
        os.close(self._orders)
        os.close(self._reports)
        gc.set_threshold(GC_THRESHOLD)
        gc.enable()

    def _call(self, module: str, words: list[str]) -> int:
        self._part_ways()
        return int(import_program(module).main(words) or 0)

    def _participate(self, folder: Path) -> int:
        self._part_ways()
        if self._gate:
            os.close(self._gate[1])
            os.read(self._gate[0], 1)
            os.close(self._gate[0])
        _yield_gracefully()
        serve(Participant.load(folder), folder)
        return 0


def _yield_gracefully() -> None:
    """Stops each arriving frame from pre-empting its sender, so that frames are handled in batches."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for model in (NodeFile, DataFile, RecordFile):
        model.model_rebuild()
    # OpenSSL sets up its algorithms on first use, which need not happen in every child.
    identity = Identity.generate()
    Seals("", "", identity, {"": identity.public}).seal("", b"")
    _Server().run()
    os._exit(0)
