"""A community's services on a clock that the test moves: in this process, or each in a process of its own."""

import getpass
import json
import os
import shutil
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import paho.mqtt.client as mqtt
import pytest
from deployed_runs import PEERWATT, shell, until
from free_ports import free_ports

from peerwatt.community._meeting.premises import Options
from peerwatt.community._service.clock import HOUR, SKIPPED, Clock
from peerwatt.community._service.history import History
from peerwatt.community._service.home.household import Household, stamp
from peerwatt.community._service.host import billing, roster
from peerwatt.community._service.host.charter import Charter
from peerwatt.community._service.host.markets import Markets
from peerwatt.community._service.host.office import INVITED, Office
from peerwatt.community._service.jobs import Troubles
from peerwatt.community._service.member import post
from peerwatt.community._service.member.owner import Owner
from peerwatt.deploy._files import write_whole
from peerwatt.protocol._bus.desk import Refused, Unanswered, packed, unpacked

ZONE = "Europe/Berlin"
TARIFF = ["grid.buy_price=0.30", "grid.sell_price=0.10", "horizon.minutes=60", "currency=EUR"]
BATTERY = "battery = [{ capacity_kwh = 10, charge_kw = 4, discharge_kw = 3 }]\n"
OPTIONS = Options(Path())
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(ZONE)).timestamp())


class FastClock:
    def __init__(self, folder, monkeypatch, start):
        self._file = folder / "skipped"
        monkeypatch.setenv(SKIPPED, str(self._file))
        self.go(start)

    def go(self, to):
        write_whole(self._file, repr((at(to) if isinstance(to, str) else to) - time.time()))

    def now(self):
        return Clock().now()


def furnish(folder, id, devices="", home="steering = true\n"):
    text = f"format_version = 1\n[[agent]]\nid = {json.dumps(id)}\n{devices}\n[home]\n{home}"
    write_whole(folder / "agent.toml", text)


def day_of_readings(day, drawn_kw, **more):
    """Hourly lines for an input with `time = "time"`, up to the next midnight."""
    rows = [*drawn_kw, drawn_kw[-1]]
    return "".join(
        json.dumps({"time": stamp(at(day) + HOUR * hour), "value": kw, **more}) + "\n"
        for hour, kw in enumerate(rows)
    )


class Lane(ExitStack):
    """The host's parts without its socket. A member's questions go straight to its office."""

    def __init__(self, folder, monkeypatch, start, settings=()):
        super().__init__()
        self.folder, self.host, self.clock = folder, folder / "host", FastClock(folder, monkeypatch, start)
        self.identity = roster.found(self.host, f"127.0.0.1:{free_ports(1)[0]}", ZONE, [*TARIFF, *settings])
        self.history, self.log, self.is_up = (
            self.enter_context(History(self.host)),
            Troubles(quiet=True),
            True,
        )
        self.start_host()
        monkeypatch.setattr(post, "ask", self._ask)
        monkeypatch.setattr(post, "_PAUSES_S", (0.0,))

    def start_host(self):
        self.charter = Charter(self.host, self.history, Clock())
        self.office = Office(self.host, self.history, self.charter, self.identity, Clock(), self.log)
        self.markets = Markets(self.host, self.history, self.charter, SimpleNamespace(), OPTIONS, self.log)

    def _ask(self, host, identity, question, patience_s):
        if not self.is_up or host.public_key != self.identity.public:
            raise Unanswered("the host did not answer")
        self.charter.refresh()
        sender = {key: id for id, key in self.office.keys().items()}.get(identity.public)
        if sender is None:
            raise Refused("the host does not know this key")
        question = unpacked(packed(question))
        if sender.startswith(INVITED):
            return unpacked(packed(self.office.redeem(sender.removeprefix(INVITED), question)))
        return unpacked(packed(self.office.hear(sender, question) | {"soon": False}))

    def admit(self, id, devices="", home="steering = true\n", settings=(), name=None):
        folder = self.folder / (name or id)
        post.accept(folder, roster.invite(self.host, id, settings, 24)[0], OPTIONS, 1)
        furnish(folder, id, devices, home)
        return Side(self, folder)

    def pass_to(self, moment):
        """The host runs until then, and looks two minutes before each hour whether a market is due."""
        for instant in range(int(self.clock.now()) // HOUR * HOUR + HOUR - 120, at(moment), HOUR):
            self.clock.go(instant)
            self.tend()
        self.clock.go(moment)

    def tend(self):
        self.charter.refresh()
        for later in (0, 31):  # The second is after the roll call.
            before = "any"
            while before != self.markets.next:
                before = self.markets.next
                self.markets.tend(self.clock.now() + later, self.office.present)

    def bill(self):
        billing.run(self.host)
        return {month.key: month.body for month in self.history.every("month")}

    def outcomes(self):
        return {one.key: one.body["status"] for one in self.history.every("outcome")}


class Side:
    """One member's parts."""

    def __init__(self, lane, folder):
        self.folder, self.history, self.clock = folder, lane.enter_context(History(folder)), Clock()
        self.post = post.Post(folder, self.history, OPTIONS, self.clock)
        self._lane, self._home = lane, None

    @property
    def owner(self):
        return Owner(self.folder, self.history, Clock().now())

    @property
    def home(self):
        if self._home is None:
            self._home = Household(self.folder, self.history, self.owner, Clock(), lambda: None)
            self._lane.callback(self._home.close)
            self._home.listen()
        return self._home

    def report(self, **says):
        while self.post.report(**says)[0]:
            pass
        return self.post.trouble

    def send(self, topic, payload):
        home = self.home
        (file := self.folder / "home" / topic).parent.mkdir(parents=True, exist_ok=True)
        write_whole(file, str(payload))
        home.listen()

    def told(self, topic):
        return json.loads((self.folder / "home" / topic).read_text())


class Services(ExitStack):
    """Commands that run until this is closed."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._count = folder, 0

    def start(self, *words, program=PEERWATT):
        self._count += 1
        log = self.enter_context((self._folder / f"process-{self._count}.log").open("w"))
        process = subprocess.Popen([*program, *map(str, words)], stdout=log, stderr=log, cwd=self._folder)
        self.callback(process.wait, 60)
        self.callback(process.terminate)
        return process

    def logs(self):
        return "".join(path.read_text() for path in sorted(self._folder.glob("process-*.log")))


def fetch(folder, path="", form=None, headers=None):
    """The status and the body of one of a service's pages, or 0 while it is not there."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        url = (folder / "pages.url").read_text().strip() + path
        request = urllib.request.Request(url, form and urllib.parse.urlencode(form).encode(), headers or {})
        with opener.open(request, timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return 0, "{}"


def health(folder):
    return json.loads(fetch(folder, "health")[1])


def start_broker(services, folder, port, more=""):
    """A Mosquitto on loopback that takes only ann, with the password `secret`."""
    (folder / "passwords").touch(0o600)
    shell("mosquitto_passwd", "-b", folder / "passwords", "ann", "secret")
    lines = f"user {getpass.getuser()}\npassword_file {folder}/passwords\nlistener {port} 127.0.0.1\n"
    (folder / "mosquitto.conf").write_text(f"{lines}set_tcp_nodelay true\n{more}")
    return services.start("-c", folder / "mosquitto.conf", program=[MOSQUITTO])


class Device(ExitStack):
    """Publishes as a home's devices would, and keeps the last payload of each of peerwatt's topics."""

    def __init__(self, port):
        super().__init__()
        self.heard, client = {}, mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.username_pw_set("ann", "secret")
        client.on_connect = lambda *_: client.subscribe([("peerwatt/#", 0), ("homeassistant/#", 0)])
        client.on_message = lambda _, __, message: self.heard.update(
            {message.topic: message.payload.decode()}
        )
        client.reconnect_delay_set(1, 1)
        client.connect_async("127.0.0.1", port)
        client.loop_start()
        self.callback(client.loop_stop)
        self.callback(client.disconnect)
        self.publish = client.publish
        until(client.is_connected)

    def last(self, topic):
        return json.loads(self.heard.get(topic, "{}"))
