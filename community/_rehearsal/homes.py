"""A simulated home. It knows its member only by the topics that a real one would have."""

import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.community._homes import HomeDay, operate
from peerwatt.community._rehearsal.street import Street, readings_topic
from peerwatt.community._service.home.household import stamp
from peerwatt.community._service.home.links import FILES, FileLink, Link, Listener, MqttLink
from peerwatt.community._service.home.settings import Broker, root_of
from peerwatt.community._service.member.owner import MEASURED_PV
from peerwatt.devices._heat_pump import HeatPump
from peerwatt.devices._operation import State
from peerwatt.devices._renewable import Renewable
from peerwatt.devices._storage import Battery, Storage
from peerwatt.devices._vehicle import Vehicle
from peerwatt.outcome._text import safe_name
from peerwatt.protocol._program import Floats
from peerwatt.schema._values import spread

_ROWS_AT_ONCE = 400


class SimulatedHome:
    def __init__(self, street: Street, id: str) -> None:
        self.id, self._street = id, street
        self.days: dict[int, HomeDay] = {}
        """As they were lived, from the first day of the rehearsal on."""
        self._states: dict[str, State] = {}
        self._unread: list[tuple[int, dict[str, Any]]] = []
        self._imported = self._exported = 0.0
        self._orders: dict[str, dict[str, Any]] = {}
        self._followed: dict[str, list[dict[str, Any]]] = {}
        self._link: Link | None = None
        self.status_time = self.read_until = -np.inf

    def connect(self, folder: Path, broker: str | None, now: Callable[[], float]) -> None:
        root, agent = root_of(self.id), self._street.agent(self.id, 0)
        names = {MEASURED_PV, *(name for name, _, device in agent.devices() if device.is_steered)}
        topics = [f"{root}status", *(f"{root}{name}/setpoint" for name in names)]
        self._now, listener = now, Listener(dict.fromkeys(topics, False), now, lambda: None)
        if broker:
            self._link = MqttLink(
                Broker(address=broker), folder, f"home-{safe_name(self.id)}", None, listener
            )
        else:
            self._link = FileLink(folder / FILES, root, listener)

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None

    def listen(self) -> None:
        for letter in self._link.receive() if self._link else ():
            body, name = json.loads(letter.payload), letter.topic.split("/")[2]
            if name != "status":
                self._orders[name] = body
            elif _instant(body["time"]) <= self._now():  # A later one is of an earlier rehearsal.
                self.status_time, self.read_until = _instant(body["time"]), _instant(body["read_until"])

    def send(self) -> bool:
        """All that its member has yet to confirm, as a logger would. Says whether there is any."""
        self._unread = [row for row in self._unread if row[0] > self.read_until]
        if self._link and self._unread:
            rows = [{"time": stamp(time), **row} for time, row in self._unread[:_ROWS_AT_ONCE]]
            self._link.publish(readings_topic(self.id), json.dumps(rows))
        return bool(self._unread)

    @property
    def is_read(self) -> bool:
        return not self._unread or self._unread[-1][0] <= self.read_until

    def live(self, number: int, interval: int) -> None:
        """One interval, under the set-points that it holds. Before the first day nothing is steered."""
        street = self._street
        agent, day = street.agent(self.id, number), street.days[number]
        start = street.starts(number)[interval]
        if interval == 0:
            self._states = self.days[number - 1].states if number > 0 else {}
            self._followed = {}
            self._lived = operate(agent, day, {}, self._states)
        for name, order in self._orders.items():
            if order["mode"] != "own" and _instant(order["from"]) >= start and number >= 0:
                self._followed.setdefault(name, [{}] * day.horizon.intervals)[interval] = order
        if any(orders[interval] for orders in self._followed.values()):
            self._lived = operate(agent, day, self._plans(number), self._states)
        self.days[number] = self._lived
        self._unread.append((start, self._readings(number, interval)))

    def end(self, time: int) -> None:
        """The sample that closes the last interval."""
        self._unread.append((time, self._last | {"imported": self._imported, "exported": self._exported}))

    def _plans(self, number: int) -> dict[str, dict[str, Floats]]:
        """A device that has no set-point for an interval does what it would do alone."""
        agent, day = self._street.agent(self.id, number), self._street.days[number]
        count, alone = day.horizon.intervals, operate(agent, day, {}, self._states).devices
        plans, batteries = dict[str, dict[str, Floats]](), list[str]()

        def column(name: str, key: str, otherwise: Any, sign: int = 1) -> Floats:
            given = np.array([order.get(key) for order in self._followed[name]], dtype=float)
            return np.asarray(np.where(np.isnan(given), otherwise, sign * given))

        sun = sum(spread(plant.kw, count) for plant in agent.devices_of(Renewable))
        for name, _, device in agent.devices():
            if isinstance(device, Renewable) and device.curtailable and MEASURED_PV in self._followed:
                share = spread(device.kw, count) / np.maximum(sun, 1e-9)
                plans[name] = {"most_kw": column(MEASURED_PV, "most_kw", 1e9) * share}
            elif isinstance(device, Battery):
                batteries.append(name)
            elif device.is_steered and name in self._followed:
                heat = device.soc_start * device.capacity_kwh if isinstance(device, HeatPump) else 0.0
                aims = {"stored_heat_kwh": heat, "backlog_kwh": 0.0}
                plans[name] = {key: column(name, key, aim) for key, aim in aims.items()}
                plans[name]["p_kw"] = column(name, "kw", alone[name].kw, -1)
        rest = operate(agent, day, plans, self._states)
        others = rest.kw - sum(rest.devices[name].kw for name in batteries)
        return plans | {
            name: {"p_kw": column(name, "kw", -others, -1)} for name in batteries if name in self._followed
        }

    def _readings(self, number: int, at: int) -> dict[str, Any]:
        agent, horizon = self._street.agent(self.id, number), self._street.days[number].horizon
        lived, totals = self._lived, {"imported": self._imported, "exported": self._exported}
        drawn = 0.0 - float(lived.kw[at])
        row: dict[str, Any] = {"meter": drawn, "pv": 0.0, **totals}
        self._imported += horizon.hours * max(drawn, 0)
        self._exported += horizon.hours * max(-drawn, 0)
        for name, _, device in agent.devices():
            kw = lived.devices[name].kw
            if isinstance(device, Renewable):
                row["pv"] += float(kw[at])
            elif device.is_steered:
                row[f"{name}_kw"] = float(kw[at]) * (1 if device.cost_group == "generator" else -1)
            if isinstance(device, Storage):
                before, used = self._states.get(name, {}), 0 * kw
                soc = before.get("soc", device.soc_start)
                if isinstance(device, Vehicle):
                    car = device.after(before, horizon) if before else device
                    soc, used = car.first_soc(horizon), car.used_kwh(horizon)
                    row[f"{name}_plug"] = bool(car.plugged(horizon)[at])
                cells = -horizon.hours * np.where(
                    kw > 0, kw / device.discharge_efficiency, kw * device.charge_efficiency
                )
                soc += (cells[:at].sum() - used[: at + 1].sum()) / device.capacity_kwh
                # On the first day each store begins as the scenario says.
                row[f"{name}_soc"] = 100 * float(np.clip(soc if number >= 0 else self._opening(name), 0, 1))
        self._last = row
        return row

    def _opening(self, name: str) -> float:
        device = next(one for own, _, one in self._street.agent(self.id, 0).devices() if own == name)
        assert isinstance(device, Storage)
        return (
            device.first_soc(self._street.first.horizon) if isinstance(device, Vehicle) else device.soc_start
        )


def _instant(text: str | None) -> float:
    return datetime.fromisoformat(text).timestamp() if text else -np.inf
