"""Real sockets in one process, with a test for each of ZeroMQ's traps."""

import asyncio
import json
import shutil
import socket
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from free_ports import free_ports
from toy_programs import SIZE, body_of, cast, chain, mesh
from toy_runs import run

from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import NODE, Participant, write_participants
from peerwatt.deploy._plan import plan
from peerwatt.deploy._serve import serve_async
from peerwatt.protocol._codec import DATA, MAX_FRAME_BYTES, Codec, seal
from peerwatt.protocol._keys import Identity, curve_public
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import Report
from peerwatt.protocol._transport import HARD_LIMIT_BYTES, Contact, Transport
from peerwatt.scenario._common import Runtime
from peerwatt.schema._errors import InputError

OFFER = body_of(np.zeros(SIZE))


class Market:
    def __init__(self, folder, parts, *, tcp=False, **runtime):
        self.folder, self.events, self.changed = folder, [], asyncio.Event()
        setups = plan(parts, Runtime(**runtime), seed=0, faults=(), start_s=60)
        state = [f"tcp://127.0.0.1:{port}" for port in free_ports(len(parts))]
        state = state if tcp else [f"ipc://{folder}/{number}" for number in range(len(parts))]
        self.addresses = {part.id: place for part, place in zip(parts, state, strict=True)}
        self.keys = write_participants(folder, setups, self.addresses)
        self.run_id = setups[0].run_id

    def load(self, id):
        return Participant.load(participant_folder(self.folder, id))

    def start(self, id):
        participant = self.load(id)
        return asyncio.create_task(serve_async(participant, participant.folder, self.note))

    def note(self, event):
        self.events.append(event)
        self.changed.set()

    async def until(self, **fields):
        async with asyncio.timeout(60):
            while not (found := [event for event in self.events if fields.items() <= event.items()]):
                self.changed.clear()
                await self.changed.wait()
        return found[0]

    @contextmanager
    def dial(self, id, identity):
        with zmq.Context() as context, context.socket(zmq.PUSH) as push:
            push.linger = 0
            push.curve_serverkey = curve_public(self.keys[id])
            push.curve_publickey, push.curve_secretkey = curve_public(identity.public), identity.curve_secret
            push.connect(self.addresses[id])
            yield push


@pytest.fixture
def folder():
    short = Path(tempfile.mkdtemp(dir="/tmp"))
    yield short
    shutil.rmtree(short)


async def test_bad_keys_and_frames_are_rejected_by_name_and_change_nothing(folder):
    parts = cast(chain(3), 3)
    market = Market(folder, parts)
    victim = market.start("0")
    for identity, cause in ((Identity.generate(), "unlisted_key"), (market.load("2").identity, "not_a_peer")):
        with market.dial("0", identity) as push:
            push.send(Codec(market.run_id, "1").encode(DATA, 0, OFFER), zmq.DONTWAIT)
            await market.until(event="rejected", cause=cause)
    good = Codec(market.run_id, "1").encode(DATA, 0, OFFER)
    frames = {
        "wrong_name": Codec(market.run_id, "2").encode(DATA, 0, OFFER),
        "earlier_run": Codec("0" * 16, "1").encode(DATA, 0, OFFER),
        "checksum": good[:-9] + b"\x01" + good[-8:],
        "truncated": good[:-20],
        "oversized": seal(bytes(2 * MAX_FRAME_BYTES)),
        "shape": Codec(market.run_id, "1").encode(DATA, 0, {"x": "text"}),
        "not_finite": Codec(market.run_id, "1").encode(DATA, 0, body_of(np.full(SIZE, np.nan))),
    }
    with market.dial("0", market.load("1").identity) as push:
        for cause, frame in frames.items():
            push.send(frame)
            await market.until(event="rejected", cause=cause, peer="1")
    records = await asyncio.gather(victim, market.start("1"), market.start("2"))
    assert {record.id: record.output for record in records} == run(parts).outputs
    assert all(records[0].counters[f"rejected.{cause}"] == 1 for cause in frames)


async def test_a_frame_beyond_the_hard_limit_is_never_read(folder):
    market = Market(folder, cast(mesh(2), 1))
    victim = market.start("0")
    with market.dial("0", market.load("1").identity) as push:
        monitor = push.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        push.send(bytes(HARD_LIMIT_BYTES + 1))
        assert await asyncio.to_thread(monitor.poll, 60_000)
        push.disable_monitor()
        monitor.close()
    records = await asyncio.gather(victim, market.start("1"))
    assert records[0].output["lost"] == {}
    assert records[0].counters["rejected"] == 0


async def test_a_cancelled_participant_reconnects_under_its_old_key_and_loses_nothing(folder):
    parts = cast(mesh(3), 30)
    market = Market(folder, parts, tcp=True)
    tasks = {id: market.start(id) for id in "012"}
    for round in (2, 11, 20):
        await market.until(event="round", participant="1", round=round)
        tasks["1"].cancel()
        await asyncio.wait([tasks["1"]])
        tasks["1"] = market.start("1")
    records = await asyncio.gather(*tasks.values())
    assert {record.id: record.output for record in records} == run(parts).outputs
    assert (await market.until(event="started", restarted=True))["participant"] == "1"


async def test_a_stale_public_key_is_an_error_that_names_the_peer_and_can_be_mended(folder):
    market = Market(folder, cast(mesh(2), 2), tcp=True)
    path = participant_folder(folder, "0") / NODE
    good = path.read_text()
    path.write_text(good.replace(market.keys["1"], Identity.generate().public))
    with pytest.raises(InputError, match="public key of '1' is stale"):
        market.load("0").check_against_roster()
    stale, other = market.start("0"), market.start("1")
    assert "stale public key for it" in (await market.until(event="key_mismatch", peer="1"))["detail"]
    assert "stale public key for us" in (await market.until(event="key_mismatch", peer="0"))["detail"]
    stale.cancel()
    await asyncio.wait([stale])
    path.write_text(good)
    records = await asyncio.gather(market.start("0"), other)
    assert [(record.output["lost"], record.error) for record in records] == [({}, "")] * 2


async def test_a_name_that_hangs_holds_up_no_other_link_and_may_move(folder, monkeypatch):
    parts = cast(mesh(3), 3)
    market, answer = Market(folder, parts, tcp=True), threading.Event()
    moves, look_up = iter(["127.0.0.2"]), socket.getaddrinfo

    def slow(host, *args, **options):
        answer.wait(60)
        return look_up(next(moves, "127.0.0.1"), *args, **options)

    monkeypatch.setattr(socket, "getaddrinfo", slow)
    path, address = participant_folder(folder, "0") / NODE, market.addresses["2"]
    path.write_text(path.read_text().replace(address, address.replace("127.0.0.1", "two.invalid")))
    tasks = [market.start(id) for id in "012"]
    await market.until(event="round", participant="1", round=0)
    answer.set()
    assert {record.id: record.output for record in await asyncio.gather(*tasks)} == run(parts).outputs


async def test_a_port_in_use_and_a_second_copy_are_clear_errors(folder):
    market = Market(folder, cast(mesh(2), 2), tcp=True)
    first = market.start("0")
    await market.until(event="started")
    with pytest.raises(InputError, match="running already"):
        await market.start("0")
    path = participant_folder(folder, "1") / NODE
    path.write_text(json.dumps(json.loads(path.read_text()) | {"listen": market.addresses["0"]}))
    with pytest.raises(InputError, match="already in use"):
        await market.start("1")
    first.cancel()
    await asyncio.wait([first])


async def test_over_1023_peers_that_never_listen_neither_block_a_send_nor_the_exit(folder):
    claim_files(Part("", "", "", ("",) * 1100, {}), tcp=False)
    identity, report = Identity.generate(), Report("me")
    contacts = {str(n): Contact(f"ipc://{folder}/nobody", identity.public) for n in range(1100)}
    transport = Transport(identity, contacts, report, patience_s=20, owner_of=lambda key: None)
    transport.open(f"ipc://{folder}/me", lambda: None)
    transport.send([("1099", b"frame")] * 1000)
    transport.close()
    assert 900 < report.counters["dropped"] < 1000
