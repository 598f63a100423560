"""Real sockets in one process, with a test for each of ZeroMQ's traps."""

import asyncio
import json
import socket
import threading

import numpy as np
import pytest
import zmq
from socket_runs import Market
from toy_programs import SIZE, body_of, cast, chain, mesh
from toy_runs import run

from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import NODE
from peerwatt.deploy._hosts import listening_address
from peerwatt.protocol._codec import DATA, MAX_FRAME_BYTES, Codec, seal
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._node import Effects
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import Reporter
from peerwatt.protocol._sockets import HARD_LIMIT_BYTES, Contact, Sockets
from peerwatt.protocol._transport import Mesh
from peerwatt.schema._errors import InputError

OFFER = body_of(np.zeros(SIZE))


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


@pytest.mark.slow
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
    claim_files(Part("", "", "", ("",) * 1100, {}), "ipc")
    identity, report = Identity.generate(), Reporter("me")
    contacts = {str(n): Contact(f"ipc://{folder}/nobody", identity.public) for n in range(1100)}
    mesh = Mesh(Sockets(identity, report, 1100), f"ipc://{folder}/me", contacts, 20, lambda key: None)
    mesh.open(lambda: None)
    mesh.send(Effects(None, [], [("1099", b"frame")] * 1000, None, 0))
    mesh.close(finished=True)
    assert 900 < report.counters["dropped"] < 1000


@pytest.mark.parametrize("transport", ["direct", "bus"])
async def test_a_second_copy_fails_by_name_and_evicts_nobody(folder, transport):
    parts = cast(chain(4), 4)
    market = Market(folder, parts, transport=transport)
    tasks = [market.start(id) for id in [*"012", *["bus"] * (transport == "bus")]]
    await market.until(event="round", participant="1", round=0)
    path = participant_folder(folder, "0") / NODE
    path.write_text(json.dumps(json.loads(path.read_text()) | {"start_patience_s": 0.5, "patience_s": 0.5}))
    assert "'0' has joined this run already" in (copy := await market.start_copy("0")).error or (
        transport == "direct" and "a first copy of it gets their messages" in copy.error
    )
    await market.until(event="rejected", cause="second_copy", peer="0")
    records = await asyncio.gather(*tasks, market.start("3"))
    assert {record.id: record.output for record in records if record.output} == run(parts).outputs


@pytest.mark.parametrize("transport", ["direct", "bus"])
async def test_one_that_is_restarted_without_its_journal_fails_by_name(folder, transport):
    market = Market(folder, cast(mesh(2), 10**6), transport=transport)
    tasks = [market.start(id) for id in ["0", "1", *["bus"] * (transport == "bus")]]
    await market.until(event="round", participant="0", round=5)
    tasks[0].cancel()
    await asyncio.wait(tasks[:1])
    next(market.load("0").folder.glob("journal-*")).unlink()
    record = await market.start("0")
    assert record.output is None and "restarted without its journal" in record.error
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def test_a_name_with_only_an_ipv6_address_is_reached(folder, monkeypatch):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    parts, look_up = cast(mesh(2), 2), socket.getaddrinfo
    market = Market(folder, parts, tcp=True)
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *args, **options: look_up("::1", *args, **options))
    named = market.addresses["1"].replace("127.0.0.1", "one.invalid")
    for id, address in (("0", named), ("1", listening_address(named))):
        path = participant_folder(folder, id) / NODE
        path.write_text(path.read_text().replace(market.addresses["1"], address))
    records = await asyncio.gather(market.start("0"), market.start("1"))
    assert {record.id: record.output for record in records} == run(parts).outputs
