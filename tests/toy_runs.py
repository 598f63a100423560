"""Runs the toy programs and sums up what happened."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from peerwatt.deploy._execute import execute
from peerwatt.protocol._record import RunRecord
from peerwatt.scenario._common import Runtime


@dataclass
class ToyRun:
    record: RunRecord
    events: list

    @property
    def outputs(self):
        return self.record.outputs

    @property
    def counters(self):
        return sum((Counter(node.counters) for node in self.record.nodes.values()), Counter())

    @property
    def seconds(self):
        return self.events[-1]["time"] - self.events[0]["time"]

    def of(self, kind):
        return [event for event in self.events if event["event"] == kind]

    def losses(self, *, ignoring=()):
        """Each (peer, cause) that some participant reported."""
        reports = (output["lost"] for id, output in self.outputs.items() if id not in ignoring)
        return {(peer, cause) for report in reports for peer, (cause, _) in report.items()}


def run(parts, *faults, seed=0, simulate=True, on_event=None, transport="bus", **runtime):
    events = []

    def note(event):
        events.append(event)
        if on_event:
            on_event(event)

    with TemporaryDirectory() as folder:
        options = {
            "seed": seed,
            "faults": faults,
            "simulate": simulate,
            "on_event": note,
            "transport": transport,
        }
        return ToyRun(execute(parts, Runtime(**runtime), folder=Path(folder), **options), events)
