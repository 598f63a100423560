"""Small programs that exercise the runtime. Any body that is missed or changed alters their outputs."""

import hashlib
import os
import random
import signal

import numpy as np

from peerwatt.protocol._fields import pack_floats, read_floats
from peerwatt.protocol._program import Drop, Exchange, Part, Raw, Stall, Work

ROGUE_MODES = ("stall", "liar", "withhold", "junk", "nan", "raise", "suspend", "drop")
HUB = "hub"
SIZE = 30


def body_of(x):
    return {"x": pack_floats(x)}


def values(body):
    return read_floats(body, "x", SIZE)


def averager(context):
    """Averages with its neighbours, and with the hub's answer where there is a hub."""
    x = np.random.default_rng(context.seed).random(SIZE)
    peers, lost = list(context.peers), {}
    for round in range(context.data["rounds"]):
        send = dict.fromkeys(peers, body_of(x))
        for order in context.rogue:
            if round >= order.round and (yield from misbehave(order, round, send, peers)):
                return {"lost": lost}
        inbox = yield Exchange(round, send, dict.fromkeys(peers, values), frozenset({HUB}))
        lost |= {peer: [cause, round] for peer, cause in inbox.lost.items()}
        peers = list(inbox.bodies)
        x = np.mean([x, *inbox.bodies.values()], axis=0) + np.sin(x + round)
        context.log("round", round=round)
    digest = hashlib.sha256(x.tobytes()).hexdigest()
    return {"digest": digest, "lost": lost}


def misbehave(order, round, send, peers):
    targets = [peer for peer in order.targets or peers if peer in send]
    if order.mode in ("stall", "liar"):
        yield Stall(hops=10**9 if order.mode == "liar" else 0)
        return True
    if order.mode == "raise":
        raise RuntimeError("out of order")
    if order.mode == "suspend" and round == order.round:
        os.kill(os.getpid(), signal.SIGSTOP)
    if order.mode == "drop":
        yield Drop(tuple(targets))
    for target in targets:
        if order.mode == "withhold":
            del send[target]
        elif order.mode == "junk":
            send[target] = Raw(b"not a frame")
        elif order.mode == "nan":
            send[target] = body_of(np.full(SIZE, np.nan))
    return False


def hub(context):
    """Answers within each round, after a computation."""
    peers, lost = list(context.peers), {}
    for round in range(context.data["rounds"]):
        inbox = yield Exchange(round, expect=dict.fromkeys(peers, values))
        lost |= {peer: [cause, round] for peer, cause in inbox.lost.items()}
        peers = list(inbox.bodies)
        total = yield Work(lambda inbox=inbox: sum(inbox.bodies.values(), np.zeros(SIZE)))
        yield Exchange(round, send=dict.fromkeys(peers, body_of(np.cos(total))))
        context.log("round", round=round)
    return {"lost": lost}


def ticker(context):
    """Exchanges with its partner every round, and reports to the watcher only at the end."""
    if context.id == "watcher":
        inbox = yield Exchange(5, expect=dict.fromkeys(context.peers, dict))
        return {"lost": {peer: [cause, 5] for peer, cause in inbox.lost.items()}}
    partners = [peer for peer in context.peers if peer != "watcher"]
    for round in range(5):
        yield Exchange(round, {peer: {} for peer in partners}, dict.fromkeys(partners, dict))
    yield Exchange(5, {"watcher": {}} if "watcher" in context.peers else {})
    return {"lost": {}}


def notarised(context):
    """Signs, and checks a signature that is passed on from a participant that is not its peer."""
    signature = context.notary.sign(b"statement")
    inbox = yield Exchange(
        0,
        {peer: {"by": context.id, "signature": signature} for peer in context.peers},
        dict.fromkeys(context.peers, dict),
    )
    passed_on = {"all": list(inbox.bodies.values())}
    inbox = yield Exchange(1, dict.fromkeys(context.peers, passed_on), dict.fromkeys(context.peers, dict))
    claims = [claim for body in inbox.bodies.values() for claim in body["all"]]
    verify = context.notary.verify
    return {
        "signature": signature.hex(),
        "good": sorted(c["by"] for c in claims if verify(c["by"], b"statement", c["signature"])),
        "forged": [c["by"] for c in claims if verify(c["by"], b"another", c["signature"])],
    }


def cast(links, rounds, *, with_hub=False, program="averager"):
    """Parts from pairs of ids."""
    peers = {}
    for a, b in links:
        peers.setdefault(str(a), []).append(str(b))
        peers.setdefault(str(b), []).append(str(a))
    extra = (HUB,) if with_hub else ()
    data = {"rounds": rounds}
    parts = [
        Part(id, "agent", f"toy_programs:{program}", (*near, *extra), data) for id, near in peers.items()
    ]
    return parts + [Part(HUB, "hub", "toy_programs:hub", tuple(peers), data)] * with_hub


def mesh(count):
    return [(a, b) for a in range(count) for b in range(a)]


def chain(count):
    return [(a, a + 1) for a in range(count - 1)]


def sparse(count, seed):
    rng = random.Random(seed)
    return sorted({(a, rng.randrange(max(a - 3, 0), a)) for a in range(1, count) for _ in range(2)})
