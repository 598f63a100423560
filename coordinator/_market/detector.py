"""The base class of a judge's tests, and the bounds on one from another package."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar

from peerwatt.coordinator._market.case import Decision, Reports
from peerwatt.protocol._codec import plain
from peerwatt.schema._registry import Choice, Configurable


class Detector(Configurable):
    """Looks for misbehaviour in the agents' reports. Each judge has its own, and shows it every round."""

    _group: ClassVar[str] = "peerwatt.detectors"
    _what: ClassVar[str] = "detector"

    def inspect(self, reports: Reports, /) -> Iterable[Decision]:
        """Gives what it decides in this round, each made by `reports.alarm` or `reports.cut`."""
        raise NotImplementedError


class Guest(Detector):
    """One from another package. Nobody else could run its test again, so it puts nobody out of the market.

    An alarm for the same agents is raised once in each `window` of rounds.
    """

    def __init__(self, choice: Choice, window: int) -> None:
        self._detector, self._name, self._window = Detector._chosen(choice), choice.kind, window
        self._quiet_until: dict[frozenset[str], int] = {}

    def inspect(self, reports: Reports) -> Iterator[Decision]:
        for found in self._detector.inspect(reports) or ():
            decision = self._bounded(found, reports)
            if decision.action == "cut":
                yield decision
            elif self._quiet_until.get(parties := frozenset(decision.parties), 0) <= reports.round:
                self._quiet_until[parties] = reports.round + self._window
                yield decision

    def _bounded(self, found: object, reports: Reports) -> Decision:
        if not isinstance(found, Decision):
            raise TypeError(f"the detector {self._name!r} gave {found!r}, which is no alarm and no cut")
        known = bool(found.parties) and reports.layout.position.keys() >= set(found.parties)
        if not (found.parties in reports.links if found.action == "cut" else known):
            raise ValueError(
                f"the detector {self._name!r} named {found.parties}, which is not in the reports"
            )
        evidence = json.loads(json.dumps(dict(found.evidence), default=plain))
        action = "cut" if found.action == "cut" else "alarm"
        return replace(
            found, action=action, test=self._name, reason=str(found.reason), evidence=evidence, proof=()
        )
