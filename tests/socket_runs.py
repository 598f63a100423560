"""Toy markets on real sockets, all in one event loop."""

import asyncio
from contextlib import contextmanager

import zmq
from free_ports import free_ports

from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import Participant, write_participants
from peerwatt.deploy._plan import plan, with_bus
from peerwatt.deploy._serve import serve_async
from peerwatt.protocol._keys import curve_public
from peerwatt.scenario._common import Runtime


class Market:
    def __init__(self, folder, parts, *, tcp=False, transport="direct", start_s=60, **runtime):
        self.folder, self.events, self.changed = folder, [], asyncio.Event()
        parts = with_bus(parts, transport)
        setups = plan(parts, Runtime(**runtime), seed=0, faults=(), start_s=start_s)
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

    def start_copy(self, id):
        """With a state of its own, and so no journal."""
        (state := self.folder / "copy").mkdir()
        listen = None if "bus" in self.addresses else f"ipc://{state}/socket"
        return asyncio.create_task(serve_async(Participant.load(self.load(id).folder, listen=listen), state))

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
    def dial(self, id, identity, kind=zmq.PUSH):
        with zmq.Context() as context, context.socket(kind) as push:
            push.linger = 0
            push.curve_serverkey = curve_public(self.keys[id])
            push.curve_publickey, push.curve_secretkey = curve_public(identity.public), identity.curve_secret
            push.connect(self.addresses[id])
            yield push
