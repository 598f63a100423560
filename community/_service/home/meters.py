"""Turns the home's samples into one mean power an interval, and knows how fresh each input is.

A power holds until the next sample, and a total or a charge changes evenly between two. Nothing is assumed
beyond the last sample or across a long gap: such an interval has no reading.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from peerwatt.community._homes import OVERLOAD
from peerwatt.community._service.clock import DAY, HOUR, Calendar
from peerwatt.community._service.history import History
from peerwatt.community._service.home.links import Letter
from peerwatt.community._service.home.payloads import samples_in
from peerwatt.community._service.home.settings import Home, quantities, root_of
from peerwatt.devices._device import Device
from peerwatt.devices._generator import Generator
from peerwatt.devices._storage import Storage
from peerwatt.devices._vehicle import Vehicle
from peerwatt.protocol._program import Floats, Indices
from peerwatt.scenario._market.schema import Agent

_EARLY_S, _LATE_S = 300, 62 * DAY
"""How far a sample's own time may lie from ours."""


class HomeMeters:
    def __init__(self, history: History, home: Home, agent: Agent, calendar: Calendar) -> None:
        self._history, self._home, self._agent, self._calendar = history, home, agent, calendar
        self._quantities, self._stale_s = quantities(agent), 60 * home.stale_minutes
        self._most_kw = OVERLOAD * (agent.connection_kw or np.inf)
        self._names = defaultdict[str, list[str]](list)
        for name in self._quantities:
            self._names[home.source(name).topic or f"{root_of(agent.id)}in/{name}"].append(name)
        self.faults: dict[str, str] = {}
        """By input, why its last payload was not taken."""

    @property
    def topics(self) -> dict[str, bool]:
        """A sample with no time of its own would be wrong if it were kept and came late."""
        return {
            topic: all(self._home.source(one).time for one in names) for topic, names in self._names.items()
        }

    def take(self, letters: Iterable[Letter], now: float) -> None:
        found = defaultdict[str, list[tuple[float, float]]](list)
        for letter in letters:
            for name in self._names.get(letter.topic, ()):
                try:
                    samples = samples_in(
                        letter, self._home.source(name), self._quantities[name], self._calendar.zone
                    )
                    for sample in samples:
                        found[name].append(self._believed(name, *sample, now))
                        self.faults.pop(name, None)
                except ValueError as error:
                    self.faults[name] = f"the input {name} is not taken, since {error}"
        for name, own in found.items():
            if own:
                self._store(name, own)

    def latest(self, name: str, now: float) -> tuple[float, float] | None:
        """Its time and value, unless it is stale."""
        sample = self._history.sample(name, now + _EARLY_S)
        return sample if sample and now - sample[0] <= self._stale_s else None

    def stale(self, now: float) -> list[str]:
        """The inputs that steering needs, and that have nothing fresh."""
        needed = [] if self.latest("imported", now) else ["meter"]
        for name, _, device in self._agent.devices():
            if isinstance(device, Storage):
                needed.append(f"{name}_plug" if isinstance(device, Vehicle) else f"{name}_soc")
        return [name for name in needed if not self.latest(name, now)]

    def read_until(self) -> float | None:
        """A logger that sends again all that came after this time leaves no gap."""
        timed = [name for name in self._quantities if self._home.source(name).time]
        times = [sample[0] if (sample := self._history.sample(name)) else None for name in timed]
        return None if None in times else min(filter(None, times), default=None)

    def has(self, name: str) -> bool:
        return name in self._home.input or self._history.last_reading(f"in/{name}") is not None

    def net(self, starts: Indices) -> Floats:
        """What the meter fed in."""
        return self._history.read("meter", starts)

    def mean(self, name: str, starts: Indices) -> Floats:
        return self._history.read(f"in/{name}", starts)

    def injection(self, name: str, device: Device, starts: Indices) -> Floats:
        """Of a steered device: as measured, or else for a store what its charge shows."""
        kw = self.mean(f"{name}_kw", starts) * (1 if isinstance(device, Generator) else -1)
        if not isinstance(device, Storage):
            return kw
        cells = device.capacity_kwh * self.mean(f"{name}_soc", starts)
        shown = -np.where(cells > 0, cells / device.charge_efficiency, cells * device.discharge_efficiency)
        shown = shown.clip(-device.charge_kw, device.discharge_kw)
        if isinstance(device, Vehicle):  # What it uses on the road passes no meter.
            shown = np.where(self.mean(f"{name}_plug", starts) == 0, 0.0, shown)
        return np.where(np.isnan(kw), shown, kw)

    def _believed(self, name: str, when: float, value: float, now: float) -> tuple[float, float]:
        quantity = self._quantities[name]
        if not now - _LATE_S <= when <= now + _EARLY_S:
            raise ValueError(f"its clock is {abs(when - now) / HOUR:,.1f} hours off")
        if quantity == "power" and abs(value) > self._most_kw:
            raise ValueError(f"{value:,.6g} kW is more than the connection can carry: see its unit")
        if quantity == "charge" and not 0 <= value <= 1.01:
            raise ValueError(f"{100 * value:,.6g} % is no state of charge: see its unit")
        return when, value

    def _store(self, name: str, samples: list[tuple[float, float]]) -> None:
        history, floor = self._history, self._calendar.floor
        first, last = min(samples)[0], max(samples)[0]
        before, newest = history.sample(name, first - 1e-3), history.sample(name)
        history.add_samples(name, samples)
        begin = floor(before[0] if before else first)
        end = floor(max(last, newest[0] if newest else last))
        if begin < end:
            starts = np.arange(begin, end, self._calendar.length)
            history.record(f"in/{name}", starts, self._means(name, starts).round(9))
            if name in ("meter", "imported", "exported"):
                history.record("meter", starts, self._from_inputs(starts).round(9))

    def _means(self, name: str, starts: Indices) -> Floats:
        """An hour's change, for a total or a charge."""
        quantity, (times, values) = self._quantities[name], self._history.samples(name, starts[0])
        spans, changes = np.diff(times), np.diff(values)
        sound = spans <= self._stale_s
        if quantity in ("power", "plug"):
            # An inverter sleeps at night, and a charger may say nothing while it is off.
            sound |= (values[:-1] == 0) & (spans <= DAY) & (name != "meter")
            changes = values[:-1] * spans / HOUR
        elif quantity == "total":
            sound &= (changes >= 0) & (changes <= self._most_kw * np.maximum(spans / HOUR, 0.25))
        edges, length = np.r_[starts, starts[-1] + self._calendar.length], self._calendar.length
        amount, covered = (
            np.diff(np.interp(edges, times, np.r_[0, np.cumsum(own * sound)])) for own in (changes, spans)
        )
        return np.where(covered > length - 1e-3, amount * HOUR / length, np.nan)

    def _from_inputs(self, starts: Indices) -> Floats:
        """Totals are exact, so they come first. A home with no plant and no store needs only the one."""
        may_feed_in = self.has("exported") or self.has("pv") or self._delivers()
        totals = (self.mean("exported", starts) if may_feed_in else 0.0) - self.mean("imported", starts)
        return np.where(np.isnan(totals), 0.0 - self.mean("meter", starts), totals)

    def _delivers(self) -> bool:
        return any((device.reach() or (0, 1))[1] for *_, device in self._agent.devices())
