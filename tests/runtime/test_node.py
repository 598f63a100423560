"""One node, fed by hand."""

import io

import numpy as np
import pytest
from toy_programs import SIZE, body_of, cast, mesh

from peerwatt.deploy._plan import plan
from peerwatt.protocol._codec import ASK, DATA, GONE, WAIT, Codec
from peerwatt.protocol._journal import Entry, read_entries
from peerwatt.protocol._node import Node
from peerwatt.protocol._wait import HELD
from peerwatt.scenario._common import Runtime

OFFER = body_of(np.ones(SIZE))


class Bench:
    """Node "0", with "1" as its only peer."""

    def __init__(self, rounds=2, start_s=20):
        setups = plan(cast(mesh(2), rounds), Runtime(), seed=0, faults=(), start_s=start_s)
        self.setup = next(setup for setup in setups if setup.part.id == "0")
        self.node, self.peer = Node(self.setup, notary=None), Codec(self.setup.run_id, "1")
        self.now, self.events, self.sent = 1.0, [], []
        self.settle()

    def settle(self):
        while True:
            effects = self.node.advance(self.now)
            self.deadline = effects.deadline
            self.events += effects.events
            self.sent += [self.peer.decode("0", frame) for _, frame in effects.frames]
            if not self.node.ready:
                return

    def give(self, *frames):
        self.sent = []
        self.node.receive([("1", frame) for frame in frames], self.now)
        self.settle()

    def say(self, kind, round, body):
        self.give(self.peer.encode(kind, round, body))

    def idle_until(self, time):
        while self.deadline <= time:
            self.now = self.deadline
            self.settle()
        self.now = time

    @property
    def lost(self):
        return [event["cause"] for event in self.events if event["event"] in ("lost", "parted")]


def test_a_node_does_not_blame_its_peers_for_its_own_sleep():
    bench = Bench()
    bench.now += 3600
    bench.settle()
    bench.idle_until(bench.now + 15)
    assert bench.lost == []
    bench.idle_until(bench.now + 10)
    assert bench.lost == ["silent"]


def test_a_malformed_body_does_not_shadow_the_good_one_behind_it():
    bench = Bench()
    bench.give(*(bench.peer.encode(DATA, 1, body) for body in ({"x": 1}, OFFER)))
    bench.say(DATA, 0, OFFER)
    assert bench.node.output["lost"] == {}
    assert bench.node.report.counters["rejected.shape"] == 1


def test_a_flood_of_later_rounds_is_bounded_and_keeps_the_next_one():
    bench = Bench()
    bench.give(*(bench.peer.encode(DATA, round, OFFER) for round in range(1000, 0, -1)))
    assert len(bench.node._session.links["1"].held) == HELD
    bench.say(DATA, 0, OFFER)
    assert bench.node.finished


def test_rejections_are_all_counted_but_only_some_logged():
    bench = Bench()
    bench.give(*[Codec("f" * 16, "1").encode(DATA, 0, OFFER)] * 1000)
    bench.idle_until(15)
    assert bench.node.report.counters["rejected.earlier_run"] == 1000
    assert 5 < sum(event["event"] == "rejected" for event in bench.events) < 15
    assert bench.lost == []


def test_an_ask_gets_the_body_or_a_notice():
    bench = Bench()
    body = bench.sent[0][2]
    bench.say(ASK, 0, {})
    assert bench.sent == [("resend", 0, body)]
    bench.say(ASK, 1, {})
    assert [(kind, round) for kind, round, _ in bench.sent] == [(WAIT, 1), (ASK, 0)], "it asks back at once"
    assert bench.sent[0][2]["hops"] == 1


def test_gone_that_overtakes_the_last_body_does_not_lose_it():
    bench = Bench()
    bench.say(GONE, 0, {})
    assert bench.lost == []
    bench.say(DATA, 0, OFFER)
    assert bench.node.output["lost"] == {"1": ["gone", 1]}
    assert bench.node.closed


def test_a_finished_node_stays_for_resends_until_its_peer_is_gone():
    bench = Bench(rounds=1)
    bench.say(DATA, 0, OFFER)
    bench.idle_until(15)
    bench.say(ASK, 0, {})
    assert [kind for kind, _, _ in bench.sent] == ["resend"]
    assert bench.node.finished
    assert not bench.node.closed
    bench.say(GONE, 0, {})
    assert bench.node.closed


def test_a_finished_node_outstays_a_dead_peer_only_by_the_patience():
    bench = Bench(rounds=1)
    bench.say(DATA, 0, OFFER)
    bench.idle_until(24)
    assert bench.node.closed


@pytest.mark.parametrize("kept", [1, 7, 12, -1])
def test_a_torn_journal_is_cut_back_and_can_be_added_to(kept):
    first, second = (Entry({"1": bytes(n)}, {}, {"sent": n}) for n in (3, 4))
    journal = io.BytesIO(first.encode() + second.encode()[:kept])
    assert list(read_entries(journal)) == [first]
    journal.write(second.encode())
    assert list(read_entries(journal)) == [first, second]


def test_a_peer_that_starts_late_gets_a_whole_round_limit():
    bench = Bench(start_s=600)
    for time in range(100, 160, 5):
        bench.idle_until(time)
        bench.say(WAIT, 0, {"hops": 0, "starting": False, "at": 0})
    assert bench.lost == []
    bench.idle_until(161)
    assert bench.lost == ["stalled"]
