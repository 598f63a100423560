"""A node's way out: frames of every kind pass here, and this is where link faults strike.

The sender applies loss, delay, duplication and corruption. A partition is applied by its members, in
both directions, so that no clock has to be shared.
"""

import heapq
import math
import random
from collections.abc import Iterable, Sequence
from operator import itemgetter

from peerwatt.protocol._faults import Chance, Delay, Fault, Partition
from peerwatt.protocol._record import Reporter


class Wire:
    def __init__(self, faults: Sequence[Fault], seed: int, report: Reporter) -> None:
        self._report = report
        self._random = random.Random(seed)
        self._loss, self._duplicate, self._corrupt = (
            1 - math.prod(1 - f.rate for f in faults if isinstance(f, Chance) and f.kind == kind)
            for kind in ("loss", "duplicate", "corrupt")
        )
        self._delays = [fault for fault in faults if isinstance(fault, Delay)]
        self._faulty = any(isinstance(fault, Chance | Delay | Partition) for fault in faults)
        self._partitions: list[tuple[frozenset[str], float]] = []
        self._posted: list[tuple[str, bytes]] = []
        self._delayed: list[tuple[float, str, bytes]] = []

    @property
    def deadline(self) -> float:
        """When the next delayed frame is due."""
        return self._delayed[0][0] if self._delayed else math.inf

    @property
    def has_frames(self) -> bool:
        return bool(self._posted)

    def post(self, peer: str, frame: bytes) -> None:
        self._posted.append((peer, frame))

    def post_all(self, frames: Iterable[tuple[str, bytes]]) -> None:
        self._posted += frames

    def split(self, partition: Partition, now: float) -> None:
        self._partitions.append((frozenset(partition.agents), now + partition.seconds))

    def admit(self, frames: Iterable[tuple[str, bytes]], now: float) -> Iterable[tuple[str, bytes]]:
        """The frames that no partition swallows."""
        return [pair for pair in frames if not self._blocks(pair[0], now)] if self._partitions else frames

    def _blocks(self, peer: str, now: float) -> bool:
        """Whether a partition swallows a frame to or from `peer`."""
        for members, until in self._partitions:
            if now < until and peer not in members:
                self._swallow("partition")
                return True
        return False

    def take(self, now: float) -> list[tuple[str, bytes]]:
        """The frames to put on the network now."""
        frames, self._posted = self._posted, []
        if frames:
            self._report.counters["sent"] += len(frames)
            self._report.counters["bytes"] += sum(map(len, map(itemgetter(1), frames)))
        if not self._faulty:
            return frames
        frames, chance = list(self.admit(frames, now)), self._random.random
        if self._loss:
            posted, frames = len(frames), [pair for pair in frames if chance() >= self._loss]
            self._swallow("loss", posted - len(frames))
        if self._duplicate and (twice := [pair for pair in frames if chance() < self._duplicate]):
            self._report.counters["injected.duplicate"] += len(twice)
            frames += twice
        if self._corrupt:
            frames = [(peer, self._maybe_corrupt(frame)) for peer, frame in frames]
        return self._after_delay(frames, now) if self._delays else frames

    def _maybe_corrupt(self, frame: bytes) -> bytes:
        """Changes one byte, which a CRC-32 always shows."""
        if self._random.random() >= self._corrupt or not frame:
            return frame
        self._report.counters["injected.corrupt"] += 1
        damaged = bytearray(frame)
        damaged[self._random.randrange(len(frame))] ^= self._random.randrange(1, 256)
        return bytes(damaged)

    def _after_delay(self, frames: list[tuple[str, bytes]], now: float) -> list[tuple[str, bytes]]:
        self._report.counters["injected.delay"] += len(frames)
        for peer, frame in frames:
            ms = sum(delay.ms + self._random.uniform(-1, 1) * delay.jitter_ms for delay in self._delays)
            heapq.heappush(self._delayed, (now + ms / 1000, peer, frame))
        due = []
        while self.deadline <= now:
            due.append(heapq.heappop(self._delayed)[1:])
        return due

    def _swallow(self, fault: str, frames: int = 1) -> None:
        if frames:
            self._report.counters["dropped"] += frames
            self._report.counters[f"injected.{fault}"] += frames
