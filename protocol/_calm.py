"""The simulator's fast path, for a run without faults. Its programs are the same, and so are their outputs.

- All frames take the same time, so a node gets a round's frames at once.
- A body that goes to many is read once.
- What matters only in a dispute is not signed. If a dispute arises after all, the run is repeated in full.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from peerwatt.protocol._program import Notary
from peerwatt.protocol._record import Event
from peerwatt.protocol._session import Readings
from peerwatt.protocol._setup import Setup
from peerwatt.protocol._simulator import Simulator

_LATENCY_S = 0.001
_BLANK = b"unsigned" * 8
"""As long as a signature."""


class _Disputed(BaseException):
    """No program may catch it."""


@dataclass(frozen=True)
class _Clerk:
    id: str
    notary: Notary
    signed: dict[tuple[str, bytes], bytes]
    """By all of the run, and not yet verified. What we saw being signed needs no arithmetic."""

    def sign(self, statement: bytes) -> bytes:
        signature = self.signed[self.id, statement] = self.notary.sign(statement)
        return signature

    def vouch(self, statement: bytes) -> bytes:
        return _BLANK

    def verify(self, signer: str, statement: bytes, signature: bytes) -> bool:
        if signature == _BLANK:
            raise _Disputed
        seen = self.signed.pop((signer, statement), None) == signature
        return seen or self.notary.verify(signer, statement, signature)


class CalmSimulator(Simulator):
    def __init__(
        self,
        setups: Mapping[str, tuple[Setup, Notary]],
        seed: int,
        on_events: Callable[[list[Event], float], None],
        bus: Setup | None = None,
    ) -> None:
        self._given, self._tell = (setups, seed), on_events
        self._told = self._to_skip = 0
        self._mail: defaultdict[str, list[tuple[str, bytes]]] = defaultdict(list)
        signed: dict[tuple[str, bytes], bytes] = {}
        clerks = {id: (setup, _Clerk(id, notary, signed)) for id, (setup, notary) in setups.items()}
        super().__init__(clerks, seed, self._tell_once, bus)

    def run(self) -> None:
        try:
            super().run()
        except _Disputed:
            self._to_skip, self._mail = self._told, defaultdict(list)
            super().__init__(*self._given, self._tell_once, self._bus)
            super().run()

    def _tell_once(self, events: list[Event], now: float) -> None:
        """A repeated run has the same events up to the dispute."""
        self._told += 1
        if self._to_skip:
            self._to_skip -= 1
        else:
            self._tell(events, now)

    def _send(self, sender: str, frames: list[tuple[str, bytes]]) -> None:
        if not (mail := self._mail):
            self.at(self.now + _LATENCY_S, self._deliver_all)
        for recipient, frame in frames:
            mail[recipient].append((sender, frame))

    def _deliver_all(self) -> None:
        mail, self._mail = self._mail, defaultdict(list)
        readings: Readings = {}
        for recipient, frames in mail.items():
            host = self._hosts[recipient]
            if host.up and host.node:
                host.node.receive(frames, self.now, readings)
                if host.node.has_news:
                    self._advance(host, host.node)
