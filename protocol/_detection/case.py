"""What the tests look at in a round, and how they keep count."""

from collections import defaultdict, deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from peerwatt.protocol._detection.messages import Decision, Report, Signed
from peerwatt.protocol._detection.table import Layout
from peerwatt.protocol._program import Flags, Floats


@dataclass(frozen=True)
class Case:
    round: int
    reports: Mapping[str, Report]
    layout: Layout
    own: Floats
    theirs: Floats
    judged: Flags
    """The agents all of whose links are in view."""
    steady: Flags
    """Those of them who have not just lost a link or changed their own problem."""

    def signed(self, id: str) -> tuple[Signed, ...]:
        report = self.reports.get(id)
        return (report.signed,) if report and report.signed else ()

    def against(self, id: str, test: str, what: str, strikes: list["Strike"]) -> Decision:
        """Only an agent's own reports can get it expelled. One that sends none is shut out without blame."""
        evidence = {"rounds": [{"round": strike.round, **strike.facts} for strike in strikes]}
        if id not in self.reports:
            return Decision(
                "exclude", (id,), test, f"{id} sends no reports, and by others' it {what}", evidence
            )
        proof = tuple(signed for strike in strikes for signed in strike.proof)
        return Decision("expel", (id,), test, f"{id} {what}", evidence, proof)


@dataclass(frozen=True)
class Strike:
    round: int
    facts: dict[str, Any]
    proof: tuple[Signed, ...] = ()


class Strikes:
    """The paper's moving list: `limit` strikes within `window` rounds."""

    def __init__(self, limit: int, window: int) -> None:
        self._limit, self._window = limit, window
        self._held: defaultdict[Hashable, deque[Strike]] = defaultdict(deque)

    def add(self, key: Hashable, strike: Strike) -> list[Strike]:
        """The strikes in the window once they reach the limit, and until then none."""
        held = self._held[key]
        held.append(strike)
        while held[0].round <= strike.round - self._window:
            held.popleft()
        return list(held) if len(held) >= self._limit else []

    def clear(self) -> None:
        self._held.clear()
