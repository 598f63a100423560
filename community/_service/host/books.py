"""The host's history as the days that `settle` takes. Whatever its markets, a day is billed as one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

import numpy as np

from peerwatt.community._files.market import PublicMarket, digest
from peerwatt.community._service.clock import Calendar
from peerwatt.community._service.days import market_of
from peerwatt.community._service.history import History
from peerwatt.community._service.host.outlook import metered_kw
from peerwatt.community._service.notices import Call
from peerwatt.community._service.rulebook import Rulebook
from peerwatt.community._settlement.claims import Claims
from peerwatt.community._settlement.day import MarketDay, Sales, mean_fees
from peerwatt.protocol._program import Flags, Floats
from peerwatt.scenario._market.billing import STAND_IN


class Books:
    def __init__(self, history: History) -> None:
        self._history = history
        self.calendar: Calendar = Rulebook(history.get("roster")["rules"]).calendar
        self._changes = defaultdict[str, list[Any]](list)
        for paper in history.every("membership"):
            self._changes[paper.member].append(paper.body)

    def days(self, labels: Sequence[str]) -> Iterator[tuple[MarketDay, Flags]]:
        """Each with [members, intervals]: when each was a member."""
        for label in labels:
            starts = self.calendar.intervals(date.fromisoformat(label))
            records = [one.body for one in self._history.between("record", starts[0], starts[-1] + 1)]
            day = PublicMarket.model_validate(self._history.get("market", label))
            listed = {id for record in records for id in record["members"]}
            if ids := [member.id for member in day.agent if member.id in listed]:
                yield self._day(label, day, ids, records)

    def metered(self, day: MarketDay, inside: Flags) -> Floats:
        """Nothing is shared with one who has yet to join, or has left."""
        starts = self.calendar.intervals(date.fromisoformat(day.label))
        return np.where(inside, [metered_kw(self._history, id, starts) for id in day.ids], 0.0)

    def claims(self, days: Sequence[MarketDay]) -> Claims:
        """Only those count who have had an agent in a market of these days."""
        firsts = np.array([self.calendar.intervals(date.fromisoformat(day.label))[0] for day in days])
        traders = {id for day in days for id, traded in zip(day.ids, day.promised, strict=True) if traded}
        return {
            (day.label, id): cost
            for id in sorted(traders)
            for day, cost in zip(days, self._history.read(f"claim/{id}", firsts).tolist(), strict=True)
            if id in day.ids and cost == cost
        }

    def _day(
        self, label: str, day: PublicMarket, ids: list[str], records: list[Any]
    ) -> tuple[MarketDay, Flags]:
        starts = self.calendar.intervals(date.fromisoformat(label))
        count, traded = len(starts), {id for record in records for id in record.get("traded", ())}
        planned = {id: np.nan_to_num(self._history.read(f"planned/{id}", starts)) for id in ids}
        span = {"day": label, "offset": 0, "count": count, "start": starts[0], "end": starts[-1]}
        # Keys play no part in a bill, but they tell the members that had an agent from the others.
        entered = dict.fromkeys(traded, day.community.host_key)
        market = market_of(day, Call(**span, ahead=0, members=ids, entered=entered), self.calendar, planned)
        row = {member.id: at for at, member in enumerate(market.members)}
        position = {agent.id: at for at, agent in enumerate(market.agent)}
        scheduled, network_price = np.zeros((len(row), count, 2)), np.zeros((len(row), count))
        scheduled[:, :, 0] = [planned[id] for id in row]
        inside, sales = np.zeros((len(row), count), dtype=bool), []
        for record in records:
            own = slice(record["offset"], record["offset"] + record["count"])
            inside[[row[id] for id in record["members"] if id in row], own] = True
            for id, kvar in record.get("kvar", {}).items():
                scheduled[row[id], own, 1] = kvar
            for id, price in record.get("network_price", {}).items():
                network_price[row[id], own] = price
            # The stand-in's place is after the members', also on a day on which it stood in for none of them.
            sales += [
                (*(position.get(id, len(position)) for id in ends), own.start + at, kw, price)
                for *ends, at, kw, price in record.get("sales", ())
            ]
        for id, at in row.items():  # One that leaves does so at once, and not when the market's period ends.
            changes = sorted((one["from"], one["is_member"]) for one in self._changes.get(id, ()))
            states = np.array([True, *(is_member for _, is_member in changes)])
            inside[at] &= states[np.searchsorted([time for time, _ in changes], starts, side="right")]
        seller, buyer, interval, kw, price = np.array(sales).reshape(-1, 5).T
        signed = Sales(seller.astype(np.intp), buyer.astype(np.intp), interval.astype(np.intp), kw, price)
        fees = mean_fees(market, [id if id in traded else STAND_IN for id in row])
        promised, run_id = np.array([id in traded for id in row]), digest([label, records])[:16]
        billed = MarketDay(
            label, run_id, market, market.members, scheduled, network_price, promised, signed, fees, ()
        )
        return billed, inside
