"""What a round of messages costs in our runtime, beside bare ZeroMQ. Nothing is solved.

    python benchmarks/messaging.py [--processes 39] [--partners 38] [--rounds 300] [--fault loss:rate=0.2]

Both run one process a participant under CURVE, and send each partner one 300-byte frame a round. The
figures leave out start-up: they run from round 30 to the end. CPU time is summed over the processes.
"""

import argparse
import json
import multiprocessing
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import zmq

from peerwatt.deploy._execute import execute
from peerwatt.protocol._fields import pack_floats, read_floats
from peerwatt.protocol._program import Exchange, Part
from peerwatt.scenario._common import Runtime

WARM_UP = 30
FRAME_BYTES = 300
FLOATS = 32


def clocks():
    return np.array([time.monotonic(), time.process_time()])


def read_offer(body):
    return read_floats(body, "p", FLOATS)


def program(context):
    expect = dict.fromkeys(context.peers, read_offer)
    offer = pack_floats(np.ones(FLOATS))
    for round in range(context.data["rounds"]):
        if round == WARM_UP:
            start = clocks()
        inbox = yield Exchange(round, {peer: {"p": offer} for peer in context.peers}, expect)
        assert not inbox.lost
        context.log("round", round=round)
    return {"spent": clocks() - start}


def ring(args):
    """Each participant's partners: its nearest on a ring."""
    steps = [step for half in range(1, args.partners // 2 + 1) for step in (half, -half)]
    return [sorted({(me + step) % args.processes for step in steps} - {me}) for me in range(args.processes)]


def ours(args):
    parts = [
        Part(str(me), "agent", "messaging:program", tuple(map(str, peers)), {"rounds": args.rounds})
        for me, peers in enumerate(ring(args))
    ]
    with tempfile.TemporaryDirectory() as folder:
        options = {"faults": args.fault, "simulate": args.simulate, "transport": "direct"}
        record = execute(parts, Runtime(), folder=Path(folder), **options)
    counters = sum((Counter(node.counters) for node in record.nodes.values()), Counter())
    figures = per_round([node.output["spent"] for node in record.nodes.values()], args, shared=args.simulate)
    return figures | {name: counters[name] for name in ("sent", "asked", "resent")}


def bare_process(me, peers, keys, folder, rounds, results):
    context = zmq.Context()
    pull = context.socket(zmq.PULL)
    pull.curve_server, pull.curve_secretkey = True, keys[me][1]
    pull.bind(f"ipc://{folder}/{me}")
    pushes = [context.socket(zmq.PUSH) for _ in peers]
    for peer, push in zip(peers, pushes, strict=True):
        push.curve_serverkey = keys[peer][0]
        push.curve_publickey, push.curve_secretkey = keys[me]
        push.connect(f"ipc://{folder}/{peer}")
    arrived = Counter()
    for round in range(rounds):
        if round == WARM_UP:
            start = clocks()
        frame = bytes([round % 256]) * FRAME_BYTES
        for push in pushes:
            push.send(frame)
        while arrived[frame[0]] < len(peers):
            arrived[pull.recv()[0]] += 1
        del arrived[frame[0]]
    results.put(clocks() - start)
    context.destroy(linger=5000)


def bare(args):
    forks = multiprocessing.get_context("fork")
    keys, results = [zmq.curve_keypair() for _ in range(args.processes)], forks.Queue()
    with tempfile.TemporaryDirectory() as folder:
        processes = [
            forks.Process(
                target=bare_process, args=(me, peers, keys, folder, args.rounds, results), daemon=True
            )
            for me, peers in enumerate(ring(args))
        ]
        for process in processes:
            process.start()
        spent = [results.get(timeout=600) for _ in processes]
        for process in processes:
            process.join()
    return per_round(spent, args)


def per_round(spent, args, shared=False):
    """`shared` says that all participants ran in one process, and so read the same CPU clock."""
    wall, cpu = zip(*spent, strict=True)
    scale = 1000 / (args.rounds - WARM_UP)
    total = statistics.median(cpu) if shared else sum(cpu)
    return {"wall_ms": round(statistics.median(wall) * scale, 2), "cpu_ms": round(total * scale, 2)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--processes", type=int, default=39)
    parser.add_argument("--partners", type=int, default=38)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--fault", action="append", default=[])
    parser.add_argument("--simulate", action="store_true", help="ours on the simulator, with no floor")
    args = parser.parse_args()
    floor = {} if args.simulate or args.fault else {"bare": bare(args)}
    print(json.dumps({**floor, "ours": ours(args)}))
