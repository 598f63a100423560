"""What the tests look at in a round, and how they keep count.

The reports become arrays with a row for each end of a link, so that work grows only with the links.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from peerwatt.protocol._market.columns import NAMES
from peerwatt.protocol._market.reports import LinkReport, SignedBytes
from peerwatt.protocol._program import Flags, Floats, Indices

Listing: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]


class Layout:
    """Row r is `source[r]`'s end of its link to `target[r]`. It holds for as long as no link changes.

    Reported rows come first. An agent that sent no report gets the rows that its partners give it.
    Rows of `void` links are left aside.
    """

    def __init__(self, listing: Listing, manager: str | None, void: Collection[frozenset[str]]) -> None:
        self.listing = listing
        listed = [(id, partner) for id, partners in listing for partner in partners]
        kept = [row for row, ends in enumerate(listed) if not (void and frozenset(ends) in void)]
        reporters = dict(listing)
        lent = [row for row in kept if listed[row][1] not in reporters]
        self.ends = [listed[row] for row in kept] + [listed[row][::-1] for row in lent]
        self.names = list(dict.fromkeys([*reporters, *(id for id, _ in self.ends)]))
        self.position = position = {id: at for at, id in enumerate(self.names)}
        row_of = {ends: row for row, ends in enumerate(self.ends)}
        self.source = np.array([position[id] for id, _ in self.ends], dtype=np.intp)
        self.target = np.array([position[id] for _, id in self.ends], dtype=np.intp)
        self.back = np.array([row_of.get(ends[::-1], -1) for ends in self.ends], dtype=np.intp)
        """The row of the link's other end, or -1 where that end reported and left the link out."""
        self.reported: Flags = np.arange(len(self.names)) < len(reporters)
        self.is_agent: Flags = np.array([id != manager for id in self.names], dtype=bool)
        self.trading: Flags = self.is_agent[self.source] & self.is_agent[self.target]
        """The rows between two agents."""
        self.degree: Indices = np.bincount(self.source, minlength=len(self.names))
        self._by_source = np.argsort(self.source, kind="stable")
        self._firsts = (np.cumsum(self.degree) - self.degree)[self.degree > 0]
        self._kept, self._lent = np.array(kept, dtype=np.intp), np.array(lent, dtype=np.intp)

    def figures(self, reports: Mapping[str, LinkReport]) -> tuple[Floats, Floats]:
        """[rows, columns], twice: what the source says of its own end, and of the target's."""
        own, theirs = np.concatenate([report.figures for report in reports.values()], axis=1)
        return (
            np.concatenate([own[self._kept], theirs[self._lent]]),
            np.concatenate([theirs[self._kept], own[self._lent]]),
        )

    def total(self, values: Floats | Flags) -> Floats:
        """Each agent's sum over its rows."""
        return np.bincount(self.source, values, len(self.names)).astype(float)

    def others(self, values: Floats) -> Floats:
        """For each row, its source's sum over the other rows. A huge value does not round those away."""
        huge = np.abs(values) == self.largest(np.abs(values))[self.source]
        rest, apart = values * ~huge, values * huge
        return np.asarray((self.total(rest)[self.source] - rest) + (self.total(apart)[self.source] - apart))

    def largest(self, values: Floats) -> Floats:
        most = np.zeros(len(self.names))
        most[self.degree > 0] = np.maximum.reduceat(values[self._by_source], self._firsts)
        return most

    def rows_of(self, at: int) -> Indices:
        return np.flatnonzero(self.source == at)


@dataclass(frozen=True)
class Decision:
    action: str
    """`cut` a link, `expel` or `exclude` an agent, or raise the paper's `alarm`."""
    parties: tuple[str, ...]
    test: str
    reason: str
    evidence: Mapping[str, object]
    proof: tuple[SignedBytes, ...] = ()
    """The accused's own signed statements, and the network manager's where it contradicts those."""


@dataclass(frozen=True)
class Reports:
    """What a judge has heard about one round. Prices and powers are in units of the market's two scales."""

    round: int
    reports: Mapping[str, LinkReport]
    layout: Layout
    own: Floats
    theirs: Floats
    judged: Flags
    """The agents all of whose links are in view."""
    steady: Flags
    """Those of them who have not just lost a link."""

    @cached_property
    def links(self) -> list[tuple[str, str]]:
        """Each agent's end of each link to another agent, as (agent, partner)."""
        return [self.layout.ends[row] for row in np.flatnonzero(self.layout.trading)]

    def figure(self, name: str) -> Floats:
        """For each of `links`, what the agent reports of its own end."""
        return self.own[self.layout.trading, _column(name)]

    def seen_by_partner(self, name: str) -> Floats:
        """The same as its partner reports it. NaN where the partner left the link out."""
        back = self.layout.back[self.layout.trading]
        return np.where(back >= 0, self.theirs[back, _column(name)], np.nan)

    def total(self, name: str) -> dict[str, float]:
        """Each steady agent's sum over all its links, with that to the manager."""
        sums = self.layout.total(self.own[:, _column(name)])
        return {self.layout.names[at]: float(sums[at]) for at in np.flatnonzero(self.steady)}

    def alarm(self, *agents: str, reason: str, **evidence: object) -> Decision:
        """Names suspects. The evidence is plain numbers and text, for the result."""
        return Decision("alarm", agents, "", reason, evidence)

    def cut(self, agent: str, partner: str, *, reason: str, **evidence: object) -> Decision:
        """Ends their link."""
        return Decision("cut", (agent, partner), "", reason, evidence)

    def signed(self, *ids: str) -> tuple[SignedBytes, ...]:
        reports = (self.reports.get(id) for id in ids)
        return tuple(report.signed for report in reports if report and report.signed)

    def against(self, id: str, test: str, what: str, strikes: list["Strike"]) -> Decision:
        """Only an agent's own reports can get it expelled. One that sends none is shut out without blame."""
        evidence = {"rounds": [{"round": strike.round, **strike.facts} for strike in strikes]}
        if id not in self.reports:
            return Decision(
                "exclude", (id,), test, f"{id} sends no reports, and by others' it {what}", evidence
            )
        proof = tuple(signed for strike in strikes for signed in strike.proof)
        return Decision("expel", (id,), test, f"{id} {what}", evidence, proof)


def _column(name: str) -> int:
    if name not in NAMES:
        raise ValueError(f"reports have no figure {name!r}. They have {', '.join(NAMES)}")
    return NAMES.index(name)


@dataclass(frozen=True)
class Strike:
    round: int
    facts: Mapping[str, object]
    proof: tuple[SignedBytes, ...] = ()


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
