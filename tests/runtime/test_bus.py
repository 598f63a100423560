"""The bus: its routing by hand, and whole runs through one that fails or cheats."""

import asyncio
import itertools
import random
import threading

import msgpack
import pytest
import toy_programs
import zmq
from socket_runs import Market
from toy_programs import cast, chain, mesh
from toy_runs import run

from peerwatt.protocol._bus import switch
from peerwatt.protocol._bus.client import worth_posting
from peerwatt.protocol._bus.envelopes import MOST_PARCELS, URGENT, Posting, pack_deliveries
from peerwatt.protocol._bus.seals import Seals
from peerwatt.protocol._codec import ASK, DATA, Codec
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._program import Violation, Work
from peerwatt.protocol._setup import Patience


class Office:
    """a, b and c are all linked. d is linked to c."""

    def __init__(self):
        self.got, self.full = {id: [] for id in "abcd"}, set()
        links = {"a": "bc", "b": "ac", "c": "abd", "d": "c"}
        self.switch = switch.Switch(links, Patience(20, 600, 60), self._send)

    def _send(self, route, message):
        if route.decode() not in self.full:
            self.got[route.decode()].append(msgpack.unpackb(message))
        return route.decode() not in self.full

    def post(self, sender, *parcels, now=0.0, **wish):
        self.switch.take(sender, sender.encode(), Posting(b"life", parcels, **wish).packed(), now)
        return self.switch.deliver(now)


def test_a_round_arrives_in_one_envelope():
    office = Office()
    office.post("b", ("a", 7, b"early"))
    office.post("a", round=7, awaited=("b", "c"), hold_s=0.5)
    assert office.got["a"] == []
    office.post("c", ("a", 7, b"late"))
    assert office.got["a"] == [[["b", b"early"], ["c", b"late"]]]


def test_a_silent_peer_delays_the_rest_only_by_the_hold_and_an_ask_not_at_all():
    office = Office()
    office.post("a", round=7, awaited=("b", "c"), hold_s=0.5)
    assert office.post("b", ("a", 7, b"body"), now=1.0) == 1.5
    office.switch.deliver(1.5)
    office.post("b", ("a", URGENT, b"ask"), now=1.6)
    assert office.got["a"] == [[["b", b"body"]], [["b", b"ask"]]]


def test_of_a_bodys_copies_the_best_is_posted_and_a_damaged_one_stands_for_none():
    codec = Codec("run", "a")
    first, ask = codec.encode(DATA, 7, {"x": 1}), codec.encode(ASK, 7, {})
    again, damaged = codec.as_resend(7, first), first[:-1] + bytes([first[-1] ^ 1])
    frames = [("b", again), ("b", first), ("c", damaged), ("c", again), ("c", again), ("b", ask)]
    assert list(worth_posting(frames, codec)) == [
        (["b"], 7, first),
        (["c"], 0, damaged),
        (["b"], URGENT, ask),
        (["c"], 7, again),
    ]


def test_a_flood_to_a_slow_reader_is_bounded_and_costs_others_nothing():
    office = Office()
    office.full.add("a")
    for id in "ab":
        office.post(id)
    office.post("b", ("a", 1, b"honest"))
    for _ in range(200):
        office.post("c", *[("a", 1, b"flood")] * 50)
    office.post("a", ("b", 1, b"through"))
    assert office.got["b"] == [[["a", b"through"]]]
    office.full.clear()
    office.switch.deliver(1.0)
    assert office.got["a"] == [[["b", b"honest"], *[["c", b"flood"]] * MOST_PARCELS]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"\xc1", "shape"),
        (msgpack.packb([1, b"life", [["a", "7", b""]], 0, [], 0.0, False]), "shape"),
        (msgpack.packb([1, b"life", [], 0, [[]], 0.0, False]), "shape"),
        (msgpack.packb([2, b"life", [], 0, [], 0.0, False]), "version"),
        (Posting(b"life", [("a", 1, b"")] * 1000).packed(), "shape"),
        (Posting(b"life", [("d", 1, b"")]).packed(), "not_a_peer"),
        (Posting(b"life", [("a", 1, bytes(2 << 20))]).packed(), "oversized"),
    ],
    ids=itertools.count(),
)
def test_a_bad_envelope_is_refused_by_cause(message, cause):
    with pytest.raises(Violation, match=cause):
        Office().switch.take("b", b"b", message, 0.0)


def test_it_ends_once_nobody_can_need_it():
    office = Office()
    office.post("a", now=5.0, leaves=True)
    assert office.switch.ends_at(0.0) == pytest.approx(609), "d may yet start"
    office.post("c", now=6.0, leaves=True)
    assert office.switch.ends_at(0.0) == pytest.approx(30)
    for id in "bd":
        office.post(id, now=7.0, leaves=True)
    assert office.switch.ends_at(0.0) == 0


def test_a_box_opens_only_for_its_run_link_and_direction():
    identities = {id: Identity.generate() for id in "abc"}
    keys = {id: identity.public for id, identity in identities.items()}
    a, b, c = (Seals("run", id, identity, keys) for id, identity in identities.items())
    box = a.seal("b", b"the offer")
    assert b.open("a", box) == b"the offer" and b"offer" not in box
    other_run = Seals("other", "b", identities["b"], keys)
    assert {c.open("a", box), b.open("c", box), a.open("b", box), other_run.open("a", box)} == {None}


async def finish(market, ids):
    records = await asyncio.gather(*map(market.start, ids))
    return {record.id: record for record in records}


async def test_a_bus_that_tampers_can_neither_read_alter_nor_forge(folder, monkeypatch):
    rng, seen = random.Random(0), []

    def tamper(deliveries):
        seen.extend(deliveries)
        (sender, box), (other, _) = rng.choice(deliveries), rng.choice(seen)
        at = rng.randrange(len(box))
        altered = box[:at] + bytes([box[at] ^ 1]) + box[at + 1 :]
        cheats = [(sender, altered), (other, box), (sender, rng.randbytes(len(box))), rng.choice(seen)]
        return pack_deliveries([*cheats, *deliveries])

    monkeypatch.setattr(switch, "pack_deliveries", tamper)
    parts = cast(mesh(3), 20)
    market = Market(folder, parts, transport="bus")
    records = await finish(market, [*"012", "bus"])
    assert {id: records[id].output for id in "012"} == run(parts).outputs
    assert all(records[id].counters["rejected"] == records[id].counters["rejected.seal"] > 20 for id in "012")
    assert not any(market.run_id.encode() in box for _, box in seen)


async def test_a_bus_that_is_stopped_and_started_again_changes_nothing(folder):
    parts = cast(chain(3), 30, with_hub=True)
    market = Market(folder, parts, tcp=True, transport="bus", patience_s=10)
    bus, nodes = market.start("bus"), asyncio.create_task(finish(market, [*"012", "hub"]))
    for round in (3, 17):
        await market.until(event="round", participant="1", round=round)
        bus.cancel()
        await asyncio.wait([bus])
        bus = market.start("bus")
    assert {id: record.output for id, record in (await nodes).items()} == run(parts).outputs
    await bus


async def test_one_that_floods_and_never_reads_holds_nobody_else_up(folder):
    parts = cast([(0, 1), (1, 2)], 3)
    market = Market(folder, parts, transport="bus", start_s=2, patience_s=5)
    bus, flood = market.start("bus"), Posting(b"x", [("1", URGENT, bytes(1000))] * MOST_PARCELS).packed()
    with market.dial("bus", market.load("2").identity, zmq.DEALER) as dealer:
        nodes = asyncio.create_task(finish(market, "01"))
        while not nodes.done():
            if dealer.poll(0, zmq.POLLOUT):
                dealer.send(flood)
            await asyncio.sleep(0)
    records = await nodes
    assert (records["0"].output["lost"], records["1"].output["lost"]) == ({}, {"2": ["silent", 0]})
    bus.cancel()
    await asyncio.wait([bus])


async def test_one_that_only_computes_still_posts_and_so_keeps_the_bus_alive(folder, monkeypatch):
    posts, enough, take = itertools.count(1), threading.Event(), switch.Switch.take

    def count(self, *arguments):
        take(self, *arguments)
        if next(posts) == 10:
            enough.set()

    def compute(context):
        return {"heard": (yield Work(lambda: enough.wait(60)))}

    monkeypatch.setattr(switch.Switch, "take", count)
    monkeypatch.setattr(toy_programs, "averager", compute)
    market = Market(folder, cast(mesh(2), 1), transport="bus", patience_s=0.2)
    records = await finish(market, ["0", "1", "bus"])
    assert records["0"].output == records["1"].output == {"heard": True}


async def test_with_no_bus_everybody_says_so(folder):
    market = Market(folder, cast(mesh(2), 2), transport="bus", start_s=0.2, patience_s=0.2)
    assert "nothing came from the bus at ipc://" in (await market.start("0")).error


def test_the_simulator_survives_a_crash_of_the_bus_too():
    parts = cast(chain(3), 8, with_hub=True)
    crashed = run(parts, "crash:agent=bus,round=3,restart_s=9")
    assert crashed.outputs == run(parts).outputs and crashed.seconds > 9
    assert run(parts, "crash:agent=bus,round=3").losses() == {(part.id, "silent") for part in parts}
