"""The commands of docs/community.md, as they stand there, lead to a set-point and a bill."""

import json
import shlex

import pytest
from deployed_runs import PEERWATT, shell, until
from doc_pages import ROOT, blocks
from free_ports import free_ports
from service_runs import Device, FastClock, Services, at, fetch, health, needs_broker, start_broker

from peerwatt.community._service.history import History
from peerwatt.community._service.home.household import stamp

pytestmark = [pytest.mark.slow, needs_broker]
SET_POINT = "peerwatt/ann/battery_0/setpoint"


def follow_the_guide(services, folder, ports):
    code, commands = None, []
    for block in blocks(ROOT / "docs/community.md"):
        text = block.script.replace(":7400", f":{ports[0]}").replace(":1883", f":{ports[1]}")
        if block.marker.startswith("file:"):
            (folder / block.marker.removeprefix("file: ")).write_text(text)
        for line in text.splitlines() if "test_guide.py" in block.marker else ():
            commands.append(words := shlex.split(line.replace("pw1-…", code or ""))[1:])
            if "--serve" in words:
                services.start(*words)
            elif (said := shell(*PEERWATT, *words, cwd=folder)).startswith("pw1-"):
                code = said.strip()
    return commands


def drawn_w(instant):
    """Ann's roof gives 3 kW more than she uses around noon, and she uses 200 W otherwise."""
    return -3000 if 10 <= (instant - at("2026-06-01 00:00")) / 3600 % 24 < 14 else 200


def test_the_guide_leads_to_a_set_point_and_a_bill(tmp_path, monkeypatch):
    clock, ports = FastClock(tmp_path, monkeypatch, "2026-06-01 22:00"), free_ports(2)
    host, ann = tmp_path / "lane", tmp_path / "ann"
    with Services(tmp_path) as services:
        broker = start_broker(services, tmp_path, ports[1])
        home = services.enter_context(Device(ports[1]))
        commands = follow_the_guide(services, tmp_path, ports)
        assert [words[0] for words in commands if "bob" not in words] == [
            "found",
            "host",
            "invite",
            "join",
            "join",
        ]
        until(lambda: home.heard.get("peerwatt/ann/online") == "online")
        own, hosts = services.enter_context(History(ann)), services.enter_context(History(host))
        rows = (f"2026-06-0{day} {hour:02}:00,1\n" for day in (1, 2) for hour in range(24))

        def live(begin, end):
            for instant in range(at(begin), at(end) + 1, 600):
                clock.go(instant)
                until(lambda due=instant: health(host).get("time", 0) >= due)
                home.publish("tele/meter/SENSOR", json.dumps({"ENERGY": {"Power": drawn_w(instant)}}))
                home.publish("inverter/battery/soc", "50")
                until(lambda due=instant: (own.sample("battery_0_soc") or [0])[0] > due - 60)

        live("2026-06-01 22:10", "2026-06-01 23:50")
        until(lambda: hosts.every("outcome"))
        live("2026-06-02 00:00", "2026-06-02 23:50")
        until(lambda: own.every("plan"))
        assert [one.body["status"] for one in hosts.every("outcome")] == ["idle", "cleared"], services.logs()
        live("2026-06-03 00:00", "2026-06-03 00:00")
        told = until(lambda: (last := home.last(SET_POINT))["mode"] == "market" and last)
        assert -5 <= told["kw"] <= -0.2  # It holds 5 kWh and the sun will fill it, so it serves at least her.
        assert told["until"] == stamp(at("2026-06-03 00:02"))
        assert "homeassistant/device/peerwatt_ann/config" in home.heard
        assert json.loads(fetch(ann, "prices.json")[1])[0].keys() == {"start", "end", "value"}

        (host / "meters/june.csv").write_text("time,bob import (kWh)\n" + "".join(rows))

        def statement():
            clock.go(min(clock.now() + 5, at("2026-06-03 20:00")))
            return (
                (entry := (own.get("statement", "2026-06") or {}).get("entry"))
                and entry["given_kwh"]
                and entry
            )

        # Bob draws 1 kW of what she feeds in for four hours. Her samples come a moment after each hour.
        assert until(statement)["to_pay"] == pytest.approx(-4 * 0.20, abs=0.02)
        broker.terminate()
        until(lambda: "broker" in health(ann).get("why", ""))
        assert (fetch(ann, "health")[0], health(ann)["mode"]) == (503, "self-consumption")
    assert "Traceback" not in services.logs()
