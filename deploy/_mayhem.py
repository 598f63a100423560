"""Seeded random faults for soak runs, and which faults a run must come through unchanged."""

import random
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from peerwatt.protocol._faults import Chance, Crash, Fault, Partition, Rogue
from peerwatt.protocol._program import Part

_WORST_LOSS = 0.5
_WORST_CORRUPTION = 0.2


def is_harmless(fault: Fault, patience_s: float) -> bool:
    """Whether the fault may cost time, but nothing else."""
    if isinstance(fault, Chance):
        return fault.rate <= {"loss": _WORST_LOSS, "corrupt": _WORST_CORRUPTION, "duplicate": 1}[fault.kind]
    if isinstance(fault, Crash):
        return fault.restart_s is not None and fault.restart_s < patience_s
    if isinstance(fault, Partition):
        return fault.seconds < patience_s
    return not isinstance(fault, Rogue)


def draw_faults(seed: int, parts: Sequence[Part], rounds: int, outage_s: float, *, deaths: bool) -> list[str]:
    """Outages last up to `outage_s`. With `deaths`, an agent sometimes stays dead."""
    rng = random.Random(f"faults/{seed}")
    return [*_link_faults(rng), *_outages(rng, parts, max(rounds - 1, 1), outage_s, deaths)]


def _link_faults(rng: random.Random) -> Iterator[str]:
    yield f"loss:rate={rng.choice([0.01, 0.05, 0.1, 0.2, 0.3, _WORST_LOSS])}"
    if rng.random() < 0.5:
        ms = rng.choice([2, 5, 20])
        yield f"delay:ms={ms},jitter_ms={rng.randint(0, ms)}"
    if rng.random() < 0.5:
        yield f"duplicate:rate={rng.choice([0.01, 0.05, 0.2])}"
    if rng.random() < 0.5:
        yield f"corrupt:rate={rng.choice([0.01, 0.05])}"


def _outages(
    rng: random.Random, parts: Sequence[Part], rounds: int, outage_s: float, deaths: bool
) -> Iterator[str]:
    ids = [quote(part.id, safe="") for part in parts]
    agents = [id for id, part in zip(ids, parts, strict=True) if part.role == "agent"]
    if rng.random() < 0.5:
        restart_s = rng.uniform(0, outage_s)
        yield f"crash:agent={rng.choice(ids)},round={rng.randint(0, rounds)},restart_s={restart_s:.1f}"
    if rng.random() < 0.5 and len(ids) > 1:
        side = "+".join(rng.sample(ids, rng.randint(1, min(len(ids) // 2, 5))))
        yield f"partition:agents={side},round={rng.randint(0, rounds)},seconds={rng.uniform(0, outage_s):.1f}"
    if rng.random() < 0.2 and deaths and len(agents) > 2:
        yield f"crash:agent={rng.choice(agents)},round={rng.randint(0, rounds // 2)}"
