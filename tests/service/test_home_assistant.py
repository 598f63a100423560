"""A real Home Assistant shows a member's entities, and steers through them.

Name a Python with `homeassistant`, `aiohasupervisor` and `paho-mqtt` in PEERWATT_HASS.
It passes with Home Assistant 2026.2.3. Its driver, home_assistant.py, does not start on 2025.4 or older.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest
from deployed_runs import until
from free_ports import free_ports
from service_runs import BATTERY, Device, Services, at, health, needs_broker, start_broker

from peerwatt.community._service.member.plan import Plan

PYTHON = os.environ.get("PEERWATT_HASS")
pytestmark = [
    pytest.mark.system,
    needs_broker,
    pytest.mark.skipif(not PYTHON, reason="PEERWATT_HASS is not set"),
]


def test_it_shows_the_entities_and_its_switch_and_override_reach_the_member(lane, tmp_path):
    _, port, web = free_ports(3)
    broker = f'mqtt = {{ address = "127.0.0.1:{port}", username = "ann", password = "secret" }}'
    ann = lane.admit("ann", BATTERY, f"steering = true\ncurtail_pv = true\n{broker}")
    span = {"day": "2026-06-01", "offset": 0, "count": 24, "start": at("2026-06-01"), "end": at("2026-06-02")}
    plan = Plan(**span, set_points={"battery_0": {"p_kw": [1.5] * 24}, "pv_0": {"most_kw": [2.0] * 24}})
    ann.history.put("plan", plan.period.key, plan.plain(), at=plan.start)
    lane.charter.fix(plan.period.day)
    with Services(tmp_path) as services:
        start_broker(services, tmp_path, port)
        home = services.enter_context(Device(port))
        services.start("host", lane.host, "--serve")
        member = services.start("join", ann.folder, "--serve")
        (tmp_path / "hass").mkdir()
        command = [
            PYTHON,
            Path(__file__).with_name("home_assistant.py"),
            tmp_path / "hass",
            str(port),
            str(web),
        ]
        hass = services.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )

        def states(*call):
            print(json.dumps(call or None), file=hass.stdin, flush=True)
            return {
                id.replace("peerwatt_ann_", ""): state
                for id, state in json.loads(hass.stdout.readline()).items()
            }

        def shows(**wanted):
            return until(
                lambda: wanted.items() <= {id.replace(".", "_"): one for id, one in states().items()}.items(),
                120,
            )

        until(lambda: health(ann.folder).get("why", "").startswith("there is no fresh reading"))
        shows(sensor_status="self-consumption", sensor_price="0.3", switch_steering="on")
        home.publish("peerwatt/ann/in/meter", "1")
        home.publish("peerwatt/ann/in/battery_0_soc", "50")
        shows(sensor_status="market", sensor_battery_0_set_point="-1.5", sensor_pv_0_limit="2.0")
        states("number", "set_value", {"entity_id": "number.peerwatt_ann_battery_0_override", "value": 3})
        shows(sensor_status="override", sensor_battery_0_set_point="3.0")
        states("button", "press", {"entity_id": "button.peerwatt_ann_battery_0_end_override"})
        states("switch", "turn_off", {"entity_id": "switch.peerwatt_ann_steering"})
        shows(switch_steering="off", sensor_battery_0_set_point="unknown", sensor_saved_this_month="0.0")
        member.kill()
        until(lambda: set(states().values()) == {"unavailable"})
