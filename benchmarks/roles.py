"""The CPU time that each role spends on a round as the market grows, and the time that delay adds to one.

    python benchmarks/roles.py [AGENTS ...] [--rounds 40] [--delay-ms 20]

The markets are those of scale.py, on the simulator, so the figures leave out sockets and encryption.
Computing takes no simulated time, so `delay_ms` is what the network alone makes a round last.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from scale import town

from peerwatt.deploy._execute import execute
from peerwatt.deploy._plan import cast
from peerwatt.protocol._node import Node

WARM_UP = 10


class Stopwatch:
    """Charges each call of a node to its role, from the end of the warm-up to the last round."""

    def __init__(self, rounds):
        self.cpu_s, self.ends, self._rounds = Counter(), {}, rounds

    def note(self, event):
        if event["event"] == "network":
            self.ends[event["round"]] = event["time"]

    def timed(self, method):
        def call(node, *arguments):
            started = time.process_time()
            result = method(node, *arguments)
            if WARM_UP <= len(self.ends) < self._rounds:
                self.cpu_s[node._setup.part.role] += time.process_time() - started
            return result

        return patch.object(Node, method.__name__, call)


def measure(agents, rounds, delay_ms):
    scenario, watch = town(agents), Stopwatch(rounds)
    market = scenario.market.model_copy(update={"max_rounds": rounds})
    parts = cast(scenario.model_copy(update={"market": market}))
    with tempfile.TemporaryDirectory() as folder, watch.timed(Node.receive), watch.timed(Node.advance):
        options = {"faults": [f"delay:ms={delay_ms}"], "simulate": True, "on_event": watch.note}
        execute(parts, scenario.runtime, folder=Path(folder), **options)
    scale, count = 1000 / (rounds - WARM_UP), Counter(part.role for part in parts)
    return {
        "agents": agents,
        "links": sum(len(part.data.get("links", ())) for part in parts) // 2,
        **{f"{role}_ms": round(scale * cpu_s / count[role], 2) for role, cpu_s in watch.cpu_s.items()},
        "delay_ms": round(scale * (watch.ends[rounds] - watch.ends[WARM_UP]), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("agents", type=int, nargs="*", default=[100, 300, 1000])
    parser.add_argument("--rounds", type=int, default=40)
    parser.add_argument("--delay-ms", type=float, default=20)
    args = parser.parse_args()
    for agents in args.agents:
        print(json.dumps(measure(agents, args.rounds, args.delay_ms)), flush=True)
