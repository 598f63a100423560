"""The processes of a rehearsal, and the seeded moments at which they are killed."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from peerwatt.community._rehearsal import fuse
from peerwatt.deploy._files import write_whole
from peerwatt.deploy._forkclient import ONE_THREAD
from peerwatt.schema._errors import InputError, Problem

_STOP_S = 10.0
# A party has a process group of its own, so that it can be killed whole. So it must notice our own death.
_WATCHED = """exec 3<&0
(trap '' TERM; read line <&3; kill -TERM 0; sleep 10; kill -KILL 0) >/dev/null 2>&1 &
exec "$@" 3<&- </dev/null"""


class Party:
    """One program, which is started again whenever it has been killed, as systemd would."""

    def __init__(self, name: str, words: Sequence[object], work: Path, env: Mapping[str, str]) -> None:
        self.name, self._words, self._log = name, list(map(str, words)), work / f"{name}.log"
        self._fuse = work / f"{name}.fuse"
        self._env = {**os.environ, **ONE_THREAD, **env, fuse.FUSE: str(self._fuse.absolute())}
        self._process: subprocess.Popen[bytes] | None = None
        self._outage_s = 0.0
        self.back_at = 0.0
        """On the fast clock."""
        self.kills, self.crashes = 0, list[str]()

    @property
    def is_up(self) -> bool:
        return self._process is not None

    def tend(self, now: float) -> None:
        if self._process and (status := self._process.poll()) is not None:
            if status == -signal.SIGKILL:
                self.kills += 1
            else:
                self.crashes.append(f"{self.name} ended by itself with status {status}: see {self._log}")
            self._end(signal.SIGKILL)
            self.back_at = now + self._outage_s
        if self._process is None and now >= self.back_at:
            self._fuse.unlink(missing_ok=True)
            with self._log.open("ab") as log:
                words = ["sh", "-c", _WATCHED, "sh", *self._words]
                self._process = subprocess.Popen(
                    words,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env=self._env,
                    start_new_session=True,
                )

    def kill(self, writes: int, outage_s: float) -> None:
        """At once, or before the last of so many writes."""
        self._outage_s = outage_s
        if writes:
            write_whole(self._fuse, f"{writes:16d}")
        elif self._process:
            os.killpg(self._process.pid, signal.SIGKILL)

    def spare(self) -> None:
        self._fuse.unlink(missing_ok=True)
        self.back_at = self._outage_s = 0.0

    def usage(self) -> tuple[int, float, int] | None:
        """Its process id, its resident megabytes and its open files, without its jobs.

        The memory includes what the process that it keeps for those has for itself.
        """
        with suppress(psutil.Error):
            if self._process:
                process = psutil.Process(self._process.pid)
                kept = [child.memory_info() for child in process.children()]
                size = process.memory_info().rss + sum(one.rss - getattr(one, "shared", 0) for one in kept)
                return process.pid, round(size / 1e6, 1), process.num_fds()
        return None

    def ask_to_stop(self) -> None:
        self.back_at = float("inf")
        if self._process and self._process.poll() is None:
            self._process.terminate()

    def stop(self) -> None:
        if self.back_at < float("inf"):
            self.ask_to_stop()
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_S)
            self._end(signal.SIGKILL)

    def _end(self, number: int) -> None:
        assert self._process and self._process.stdin
        with suppress(ProcessLookupError):  # Its watcher keeps the group's id from going to another.
            os.killpg(self._process.pid, number)
        self._process.stdin.close()
        self._process.wait()
        self._process = None


def service(name: str, words: Sequence[object], work: Path, env: Mapping[str, str]) -> Party:
    if not (hook := work / "hook" / "sitecustomize.py").exists():
        hook.parent.mkdir()
        shutil.copyfile(fuse.__file__, hook)
    path = os.pathsep.join([str(hook.parent.absolute()), *filter(None, [os.environ.get("PYTHONPATH")])])
    return Party(name, [sys.executable, "-m", "peerwatt", *words], work, {**env, "PYTHONPATH": path})


def mosquitto(work: Path, port: int) -> Party:
    """It forgets all when it is killed, which is the worst that a broker can do."""
    if not (
        program := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
    ):
        raise InputError(
            Problem("", "--mosquitto", "finds no such program", "Install Mosquitto, or leave it out")
        )
    write_whole(
        file := work / "mosquitto.conf",
        f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n",
    )
    return Party("broker", [program, "-c", file], work, {})


def free_port() -> int:
    """Below the range from which the system picks ports for outgoing connections."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := random.SystemRandom().randrange(20_000, 30_000)))
            return port


@dataclass(frozen=True)
class Blow:
    victim: str
    interval: int | None
    """None for the time of the day's last market."""
    delay_s: float
    writes: int
    outage_s: float


def blows(
    chance: random.Random, count: int, victims: Sequence[str], intervals: int, length: int
) -> list[Blow]:
    """One day's. Half strike in a market, half between two writes, and a quarter last for hours."""
    return [
        Blow(
            victim := chance.choice(victims),
            chance.choice([None, chance.randrange(intervals)]),
            chance.uniform(0, 10),
            chance.choice([0, round(2 ** chance.uniform(0, 6.5))]) * (victim != "broker"),
            chance.choice([0, 0, 0, length * chance.uniform(1, 4)]),
        )
        for _ in range(count)
    ]
