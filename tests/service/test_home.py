"""What a home's payloads come to, and what its devices are told."""

import json
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from service_runs import BATTERY, ZONE, at

from peerwatt.community._service.clock import HOUR
from peerwatt.community._service.home.discovery import announcement
from peerwatt.community._service.home.household import stamp
from peerwatt.community._service.home.links import Letter
from peerwatt.community._service.home.payloads import samples_in
from peerwatt.community._service.home.settings import Input, root_of
from peerwatt.community._service.member.accounts import claim
from peerwatt.community._service.member.bid import forecasts
from peerwatt.community._service.member.plan import Plan
from peerwatt.schema._errors import InputError

NOON = at("2026-06-01 12:00")
CAR = """[[agent.vehicle]]
capacity_kwh = 50
charge_kw = 11
min_charge_kw = 1.4
departure = 20
soc_required = 0.8
"""


def read(payload, quantity="power", **source):
    return list(samples_in(Letter("", payload.encode(), 7.0), Input(**source), quantity, ZoneInfo(ZONE)))


def lines(*samples):
    return "\n".join(json.dumps({"time": NOON + 60 * minute, "value": value}) for minute, value in samples)


def plan(name, drawn_kw, **columns):
    own = {"p_kw": [-drawn_kw] * 24, "soc": [0.5] * 24, **columns}
    span = {"day": "2026-06-01", "offset": 0, "count": 24, "start": NOON - 12 * HOUR, "end": NOON + 12 * HOUR}
    return Plan(**span, set_points={name: own}, first_charge={name: 0.5})


def order(side, plan, name="battery_0"):
    side.home.tell(lambda now: plan, at_once=True)
    return side.told(f"{name}/setpoint")


@pytest.fixture
def ann(lane):
    ann = lane.admit("ann", BATTERY)
    ann.send("in/meter", 1.5)
    ann.send("in/battery_0_soc", 50)
    return ann


@pytest.mark.parametrize(
    ("payload", "source", "samples"),
    [
        (" 1.5\r\n", {}, [(7, 1.5)]),
        ('"1500"', {"unit": "W", "scale": -1}, [(7, -1.5)]),
        ('{"ENERGY": {"Power": [0, 1500]}}', {"key": "ENERGY.Power.1", "unit": "W"}, [(7, 1.5)]),
        ('{"1.7.0": {"value": 2}}', {"key": "1.7.0.value"}, [(7, 2)]),
        ('{"Time": "2026-06-01T12:00:00", "value": 2}', {"time": "Time"}, [(NOON, 2)]),
        (
            '[{"t": "2026-06-01T10:00Z", "value": 2}, {"t": 1780308001000, "value": 3}]',
            {"time": "t"},
            [(NOON, 2), (NOON + 1, 3)],
        ),
        ("unavailable", {}, []),
        ('{"value": null}', {}, []),
    ],
)
def test_payloads_are_read(payload, source, samples):
    assert read(payload, **source) == samples


@pytest.mark.parametrize(
    "payload", ["1,5", "1.5 kW", "true", "1e999", '{"power": 1}', "[1]", "[" * 5000, "\0"]
)
def test_a_payload_that_is_no_reading_is_refused(payload):
    with pytest.raises(ValueError, match=r"is no number|has no"):
        read(payload)


def test_a_power_holds_until_the_next_sample_and_not_across_a_gap(lane):
    ann = lane.admit("ann", home='stale_minutes = 45\ninput.meter = { time = "time" }')
    lane.clock.go("2026-06-01 16:00")
    ann.send("in/meter", lines((0, 1), (15, 3), (60, -2), (90, 0), (120, 5), (180, 5), (200, 5)))
    fed_in = ann.history.read("meter", NOON + HOUR * np.arange(4))
    np.testing.assert_allclose(fed_in, [-2.5, 1.0, np.nan, np.nan])
    ann.send("in/meter", lines((150, 1), (0, 1)))
    np.testing.assert_allclose(ann.history.read("meter", NOON + HOUR * np.arange(3)), [-2.5, 1.0, -3.0])


def test_totals_give_the_meter_and_one_that_restarts_gives_a_gap(lane):
    inputs = 'input.imported = { time = "time", unit = "Wh" }\ninput.exported = { time = "time" }'
    ann = lane.admit("ann", home=f"stale_minutes = 90\n{inputs}")
    lane.clock.go("2026-06-01 16:00")
    ann.send("in/imported", lines((0, 5000), (30, 6000), (90, 8000), (120, 8000), (180, 100)))
    ann.send("in/exported", lines((0, 70), (60, 70), (120, 74), (180, 74)))
    np.testing.assert_allclose(ann.history.read("meter", NOON + HOUR * np.arange(3)), [-2, 3, np.nan])


@pytest.mark.parametrize(
    ("name", "payload", "words"),
    [("meter", 1500, "more than the connection can carry"), ("battery_0_soc", 5000, "no state of charge")],
)
def test_a_reading_in_the_wrong_unit_is_not_taken_and_is_named(ann, name, payload, words):
    before = ann.history.sample(name)
    ann.send(f"in/{name}", payload)
    assert words in ann.home.trouble
    assert ann.history.sample(name) == before


def test_a_set_point_follows_the_plan_and_expires(ann):
    told = order(ann, plan("battery_0", 2.5))
    assert (told["mode"], told["kw"]) == ("market", 2.5)
    assert (told["from"], told["until"]) == (stamp(NOON), stamp(NOON + 120))


@pytest.mark.parametrize(("soc", "planned", "told"), [(50, 9, 4), (50, -9, -3), (100, 2, 0), (0, -2, 0)])
def test_a_set_point_is_within_the_devices_limits(ann, soc, planned, told):
    ann.send("in/battery_0_soc", soc)
    assert order(ann, plan("battery_0", planned))["kw"] == told


def test_nothing_is_steered_until_the_owner_switches_it_on(lane):
    ann = lane.admit("ann", BATTERY, home="")
    ann.send("in/meter", 1.5)
    ann.send("in/battery_0_soc", 50)
    assert order(ann, plan("battery_0", 2))["why"] == "steering is switched off"
    ann.send("steering/set", "ON")
    assert order(ann, plan("battery_0", 2))["kw"] == 2
    ann.send("steering/set", "OFF")
    assert order(ann, plan("battery_0", 2))["kw"] is None


def test_a_command_that_lay_there_before_the_start_is_not_obeyed(lane):
    ann = lane.admit("ann", BATTERY, home="")
    (ann.folder / "home/steering").mkdir(parents=True)
    (ann.folder / "home/steering/set").write_text("ON")
    assert order(ann, plan("battery_0", 2))["why"] == "steering is switched off"


def test_an_override_wins_within_the_limits_and_ends(lane, ann):
    ann.send("battery_0/override/set", '{"kw": -20, "minutes": 5}')
    told = order(ann, "there is no market")
    assert (told["mode"], told["kw"]) == ("override", -3)
    lane.clock.go("2026-06-01 12:06")
    assert order(ann, plan("battery_0", 2))["kw"] == 2
    ann.send("battery_0/override/set", "full")
    assert "is no number" in ann.home.trouble


def test_with_no_market_or_stale_inputs_the_home_looks_after_itself_and_says_why(lane, ann):
    told = order(ann, "there is no market")
    assert (told["mode"], told["kw"], told["why"]) == ("own", None, "there is no market")
    lane.clock.go("2026-06-01 12:16")
    ann.send("in/meter", 1.0)
    assert order(ann, plan("battery_0", 2))["kw"] is None
    status = ann.told("status")
    assert (status["mode"], status["why"]) == (
        "self-consumption",
        "there is no fresh reading of battery_0_soc",
    )


def test_a_car_is_steered_only_while_it_is_there_and_keeps_up(lane):
    ann, wanted = lane.admit("ann", CAR), plan("vehicle_0", 1.0, expected=[1] * 24)
    for topic, payload in (("meter", 1), ("vehicle_0_soc", 50), ("vehicle_0_plug", "A")):
        ann.send(f"in/{topic}", payload)
    assert order(ann, wanted, "vehicle_0")["why"] == "it is not plugged in"
    ann.send("in/vehicle_0_plug", "connected")
    assert order(ann, wanted, "vehicle_0")["kw"] == 1.4
    ann.send("in/vehicle_0_soc", 30)
    assert order(ann, wanted, "vehicle_0")["why"] == "it has fallen behind its plan"


def test_prices_are_in_evccs_form_and_within_the_homes_own_tariff(lane, ann):
    lane.pass_to("2026-06-02 00:30")
    outcome = ann.report() or ann.history.latest("outcome")[0]
    ann.history.put("outcome", outcome.key, outcome.body | {"price": [0.17, 0.05, 0.9]}, at=outcome.at)
    ann.home.take_up(ann.owner)
    order(ann, "none")
    first, *rest = ann.told("prices")
    assert first == {"start": "2026-06-01T22:00:00Z", "end": "2026-06-01T23:00:00Z", "value": 0.17}
    assert [one["value"] for one in rest[:3]] == [0.10, 0.30, 0.30]


def test_a_new_member_has_its_retailers_prices_before_any_market(ann):
    order(ann, "none")
    assert ann.told("price")["list"][:36] == [0.30] * 36


def test_an_id_stays_one_level_of_a_topic(ann):
    assert root_of("a/+#ü") == "peerwatt/a%2F%2B%23%C3%BC/"
    topic, payload = announcement("homeassistant", "a/+#{{x}}", "EUR", ann.owner.devices)
    assert topic.count("/") == 3
    assert not set("+#{") & set(
        topic + "".join(one.get("state_topic", "") for one in payload["components"].values())
    )


def test_the_forecast_takes_the_battery_and_the_roof_out_of_the_meter(lane, ann):
    starts = at("2026-05-31 00:00") + HOUR * np.arange(36)
    ahead, sun = at("2026-06-02 00:00") + HOUR * np.arange(24), 4.0 * (np.arange(36) % 24 == 11)
    with pytest.raises(InputError, match="no whole day of readings"):
        forecasts(ann.owner, ahead, NOON)
    for name, kw in (("meter", sun - 1 - 0.5), ("in/pv", sun), ("in/battery_0_kw", 0 * sun + 0.5)):
        ann.history.record(name, starts, kw)
    made = forecasts(ann.owner, ahead, NOON)
    assert made["load"][0].kw == pytest.approx([1] * 24)
    assert made["pv"][0].kw == pytest.approx(sun[:24])


def test_a_battery_that_was_charged_from_the_grid_for_nothing_claims_that(lane):
    """It bought 2 kWh at 0.30 and sold them at 0.10, while alone it would have stayed idle."""
    cells = (
        "capacity_kwh = 10, charge_kw = 4, discharge_kw = 4, charge_efficiency = 1, discharge_efficiency = 1"
    )
    ann = lane.admit("ann", f"battery = [{{ {cells}, wear_cost = 0 }}]")
    lane.pass_to("2026-06-03 00:30")
    ann.report()
    starts, drawn = at("2026-06-02 00:00") + HOUR * np.arange(24), np.r_[2.0, -2.0, np.zeros(22)]
    ann.history.record("meter", starts, -drawn)
    ann.history.record("in/battery_0_kw", starts, drawn)
    ann.history.put("plan", "any", {}, at=starts[0])
    claim(ann.owner, ann.history, date(2026, 6, 3))
    assert ann.history.read("claim", starts[:1]) == pytest.approx([0.4])
