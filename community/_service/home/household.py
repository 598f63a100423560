"""The member's side of its link: readings and commands come in, and set-points, prices and status go out."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from peerwatt.community._service.clock import Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.home import steering
from peerwatt.community._service.home.discovery import announcement
from peerwatt.community._service.home.links import FILES, FileLink, Letter, Link, Listener, MqttLink
from peerwatt.community._service.home.payloads import decoded
from peerwatt.community._service.home.settings import root_of
from peerwatt.community._service.home.steering import HOLDS_S, REPEAT_S, Moment, Order
from peerwatt.community._service.jobs import told
from peerwatt.community._service.member.accounts import prices
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.plan import Plan
from peerwatt.outcome._text import json_text, safe_name
from peerwatt.schema._errors import InputError
from peerwatt.schema._wording import listing


def stamp(instant: float) -> str:
    return f"{datetime.fromtimestamp(instant, UTC):%Y-%m-%dT%H:%M:%SZ}"


class Household:
    def __init__(
        self, folder: Path, history: History, owner: Owner, clock: Clock, wake: Callable[[], None]
    ) -> None:
        self._folder, self._history, self._clock, self._wake = folder, history, clock, wake
        self.owner, self._root = owner, root_of(owner.id)
        self._link = self._connect(owner)
        self._sent: dict[str, str] = {}
        self._told: Any = None
        self._priced: Any = None
        self._connections, self._refused = 0, ""
        self.status: dict[str, Any] = {}
        self.orders: dict[str, Order] = {}
        self.rates: list[dict[str, Any]] = []
        """The prices from today's first interval on, in the form that evcc takes."""

    @property
    def trouble(self) -> str:
        return self._link.trouble or next(iter(self.owner.meters.faults.values()), "") or self._refused

    def take_up(self, owner: Owner) -> None:
        if (owner.home.mqtt, self._topics(owner)) != (self.owner.home.mqtt, self._topics(self.owner)):
            self._link.close()
            self._link, self._connections = self._connect(owner), 0
        owner.meters.faults, self.owner = self.owner.meters.faults, owner

    def close(self) -> None:
        self._link.close()

    def listen(self) -> None:
        if letters := self._link.receive():
            with self._history.transaction():
                self.owner.meters.take(letters, self._clock.now())
                for letter in letters:
                    self._obey(letter)
            self._told = None
        self._link.confirm()

    def hindrance(self, now: float, *, public: bool = False) -> str:
        """Why the home cannot be steered, whatever the market says. The host is not told of its devices."""
        if not steering.is_switched_on(self._history, self.owner.home.steering):
            return "steering is switched off"
        if self._link.trouble:
            return "its broker is away" if public else self._link.trouble
        if stale := self.owner.meters.stale(now):
            return "its inputs are stale" if public else f"there is no fresh reading of {listing(stale)}"
        return ""

    def tell(self, plan_at: Callable[[float], Plan | str], *, at_once: bool = False) -> None:
        """Whatever has changed, and the set-points again before they expire."""
        now, owner, link = self._clock.now(), self.owner, self._link
        start = owner.calendar.floor(now)
        linked = link.trouble, link.connections, self._clock.is_set
        state = start, now // REPEAT_S, owner, self._history.serial, linked
        if state == self._told and not at_once:
            return
        if link.connections != self._connections:
            self._connections, self._sent = link.connections, {}
        self._told, since = state, max(start, now // REPEAT_S * REPEAT_S)
        plan = self.hindrance(now) or plan_at(now)
        try:
            self.orders = self._orders(now, plan)
        except InputError as error:
            plan = plan if isinstance(plan, str) else told(error)
            self.orders = dict.fromkeys(owner.devices, Order("own", why=plan))
        for name, order in self.orders.items():
            span = {"from": stamp(since), "until": stamp(min(since + HOLDS_S, start + owner.calendar.length))}
            body = {"mode": order.mode, "kw": order.kw, **order.aims, **span, "why": order.why}
            body["override_kw"] = order.kw if order.mode == "override" else None
            self._put(f"{name}/setpoint", body, retain=False)  # No set-point may outlive the service.
        self._tell_plans(start, now)
        self._tell_status(since, plan)
        if owner.home.mqtt and (prefix := owner.home.discovery_prefix):
            topic, entities = announcement(prefix, owner.id, owner.currency, owner.devices)
            self._send(topic, json_text(entities, indent=None), retain=True)
        self._send(f"{self._root}online", "online", retain=True)

    def _orders(self, now: float, plan: Plan | str) -> dict[str, Order]:
        owner, history = self.owner, self._history
        day = owner.calendar.day_of(now)
        own = owner.alone_on(day)
        moment = Moment(
            now, own.horizon, int(now - owner.calendar.intervals(day)[0]) // owner.calendar.length
        )
        todays = {name: device for name, _, device in own.agent[0].devices()}
        return {
            name: steering.order_for(
                name, todays.get(name, device), moment, plan, owner.meters, history.get("override", name)
            )
            for name, device in owner.devices.items()
        }

    def _tell_plans(self, start: int, now: float) -> None:
        owner, history, length = self.owner, self._history, self.owner.calendar.length
        if (state := (owner, start, history.last_serial("outcome", "network", "plan"))) != self._priced:
            starts, values = prices(owner, history, now)
            pairs = zip(starts.tolist(), values.tolist(), strict=True)
            self.rates = [
                {"start": stamp(at), "end": stamp(at + length), "value": value} for at, value in pairs
            ]
            self._priced, self._coming = state, self._coming_set_points(start)
        coming = [rate for rate in self.rates if rate["start"] >= stamp(start)]
        self._put("prices", coming)
        self._put("price", (coming or [{"value": None}])[0] | {"list": [rate["value"] for rate in coming]})
        for name in owner.devices:
            self._put(f"{name}/plan", self._coming.get(name, []))

    def _coming_set_points(self, start: int) -> dict[str, list[dict[str, Any]]]:
        coming: dict[str, list[dict[str, Any]]] = {}
        for plan in (Plan.model_validate(one.body) for one in reversed(self._history.latest("plan", 2))):
            for name in plan.set_points:
                for at in range(max(plan.start, start), plan.end, plan.length):
                    own = plan.at(name, at)
                    power = (
                        {"most_kw": own["most_kw"]}
                        if "most_kw" in own
                        else {"kw": round(-(own["p_kw"] or 0), 4) + 0.0}
                    )
                    coming.setdefault(name, []).append(
                        {"start": stamp(at), "end": stamp(at + plan.length), **power}
                    )
        return coming

    def _tell_status(self, since: float, plan: Plan | str) -> None:
        history, owner = self._history, self.owner
        modes, until = {order.mode for order in self.orders.values()}, owner.meters.read_until()
        month = history.get("statement", f"{owner.calendar.day_of(since):%Y-%m}")
        why = "there is nothing to steer" if not modes else plan if isinstance(plan, str) else ""
        self.status = {
            "mode": "override" if "override" in modes else "self-consumption" if why else "market",
            "why": why,
            "steering": "ON" if steering.is_switched_on(history, owner.home.steering) else "OFF",
            "saving": month["entry"]["saving"] if month else 0.0,
            "time": stamp(since),
            "read_until": until and stamp(until),
            "trouble": self.trouble,
        }
        self._put("status", self.status)

    def _obey(self, letter: Letter) -> None:
        """A command of unknown age is none."""
        name, _, rest = letter.topic.removeprefix(self._root).partition("/")
        if letter.at is None or letter.topic not in self._commands(self.owner):
            return
        try:
            if rest == "set":
                steering.switch(self._history, decoded(letter.payload), self.owner.home.steering)
            else:
                steering.override(self._history, name, decoded(letter.payload), self._clock.now())
            self._refused = ""
        except ValueError as error:
            self._refused = f"the command on {letter.topic} is not taken, since {error}"

    def _commands(self, owner: Owner) -> list[str]:
        steered = (name for name, device in owner.devices.items() if device.is_steered)
        return [f"{self._root}steering/set", *(f"{self._root}{name}/override/set" for name in steered)]

    def _topics(self, owner: Owner) -> dict[str, bool]:
        return owner.meters.topics | dict.fromkeys(self._commands(owner), False)

    def _connect(self, owner: Owner) -> Link:
        listener = Listener(self._topics(owner), self._clock.now, self._wake)
        if owner.home.mqtt is None:
            return FileLink(self._folder / FILES, self._root, listener)
        name = f"peerwatt-{safe_name(owner.id)}-{owner.rules.data['community']['host_key'][:8]}"
        return MqttLink(owner.home.mqtt, self._folder, name, f"{self._root}online", listener)

    def _put(self, topic: str, body: Any, *, retain: bool = True) -> None:
        self._send(self._root + topic, json_text(body, indent=None), retain=retain)

    def _send(self, topic: str, payload: str, *, retain: bool) -> None:
        if self._sent.get(topic) != payload:
            self._link.publish(topic, payload, retain=retain)
            self._sent[topic] = payload
