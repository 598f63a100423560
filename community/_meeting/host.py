"""The host's bus, on which it holds one meeting at a time, and `peerwatt host` for a single market."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from datetime import time as clock
from pathlib import Path
from typing import Any

import zmq

from peerwatt.community._files.market import PublicMarket
from peerwatt.community._meeting.meeting import Meeting, Venue
from peerwatt.community._meeting.premises import Options, own_identity, premises
from peerwatt.deploy._capacity import claim_files
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import SECRET
from peerwatt.deploy._hosts import address_from_within
from peerwatt.outcome._stored import HOST, StoredResult
from peerwatt.protocol._bus.server import BusServer
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import BUS, Event, Reporter
from peerwatt.protocol._setup import Patience
from peerwatt.protocol._sockets import ListenError, Sockets
from peerwatt.readers._series import parse_zone
from peerwatt.scenario._market.size import refuse_oversized
from peerwatt.schema._errors import InputError, Problem

_TICK_S = 0.2


def seconds_to_close(market: PublicMarket, now: datetime) -> float:
    """To the next time that the clock shows `closes_at`."""
    community, zone = market.community, market.horizon.timezone
    if community.closes_at is None:
        return community.closes_after_s
    now = now.astimezone(parse_zone(zone) if zone else None)
    at = community.closes_at if community.closes_at[2] == ":" else f"0{community.closes_at}"
    close = datetime.combine(now.date(), clock.fromisoformat(at), now.tzinfo)
    return (close if close > now else close + timedelta(days=1)).timestamp() - now.timestamp()


def host(
    folder: Path,
    market: PublicMarket,
    day: int | None,
    options: Options,
    wait_s: float | None,
    on_event: Callable[[Event], None],
) -> StoredResult:
    identity = own_identity(folder, options.key, market.community.host_key, "the host")
    listen, home = options.listening_address(market.community.address), participant_folder(options.out, HOST)
    options.parsed_faults(market)
    refuse_oversized(market)
    claim_files(Part(BUS, BUS, "", tuple(market.keys), {}), listen)
    wait_s = seconds_to_close(market, datetime.now()) if wait_s is None else wait_s

    async def serve() -> dict[str, Any]:
        sockets = Sockets(identity, Reporter(HOST), 1)
        with ExitStack() as stack:
            stack.callback(sockets.close)
            bus = HostBus(sockets, options.key or folder / SECRET, on_event)
            stack.callback(bus.venue.workshop.close)
            bus.meeting = meeting = Meeting(bus.venue, market, day, options, stack, wait_s)
            closes = (datetime.now() + timedelta(seconds=wait_s)).isoformat(" ", "seconds")
            sockets.report.log("listening", address=listen, members=len(market.agent), closes=closes)

            def goes_on() -> bool:
                meeting.tend()
                bus.switch = meeting.switch
                return meeting.is_needed

            await bus.run(listen, meeting.keys, goes_on)
        assert meeting.summary
        return meeting.summary

    with premises(options, market, HOST, home), listening():
        return StoredResult(options.out, asyncio.run(serve()))


@contextmanager
def listening() -> Iterator[None]:
    try:
        yield
    except ListenError as error:
        remedy = "Stop what listens there, or give another address with --listen"
        raise InputError(Problem("", "community.address", str(error), remedy)) from None


class HostBus(BusServer):
    def __init__(self, sockets: Sockets, key: Path, on_event: Callable[[Event], None]) -> None:
        super().__init__(sockets, {}, Patience(0, 0, 0))
        self.venue = Venue(sockets, self._send, self._own_address, key, on_event)
        self.meeting: Meeting | None = None

    def _look_again_by(self, started: float) -> float:
        return self._sockets.loop.time() + _TICK_S

    def _take(self, sender: str, route: bytes, message: bytes) -> None:
        assert self.meeting
        self.meeting.take(sender, route, message)

    def _own_address(self) -> str:
        return address_from_within(self._router.getsockopt_string(zmq.LAST_ENDPOINT))
