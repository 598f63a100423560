"""Sharing the meters, worked out on paper. The retailer sells at 0.30 and buys at 0.08, so mid is 0.19."""

import json
import shutil

import numpy as np
import pytest
from deployed_runs import peerwatt as command
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from sharing_samples import FAULTS, GRID, rows, settled, write_readings

import peerwatt
from peerwatt.community._replay.walk import _without_a_market
from peerwatt.community._settlement.sharing import share
from peerwatt.community._settlement.steering import transfers

SWAPPED = FAULTS / "opposite-errors-are-not-netted"
"""`roof` feeds in 4 kWh. `left` was to draw 5 and `right` 1, and their meters show the reverse."""
MEMBERS = ("roof", "left", "right")


def street(tmp_path, settings, meters=SWAPPED / "meters.csv", status=0):
    result = peerwatt.run(peerwatt.load(SWAPPED, settings), out=tmp_path / "day", central=True).folder
    return settled(result, "--meters", meters, out=result, status=status)


def of_all(settlement, key):
    return [settlement[id][key] for id in MEMBERS]


def test_opposite_errors_cancel(tmp_path):
    """The retailer is left with 2 kWh, which cost 0.60, where the members paid 1.48 without sharing."""
    one = street(tmp_path, {"sharing.price": "mid"})
    assert of_all(one, "received_kwh") == approx([0, 4 / 6, 20 / 6], abs=1e-6)
    assert of_all(one, "to_pay") == [-0.76, 0.13, 0.63]
    assert sum(of_all(one, "saving")) == approx(1.48 - 0.60)
    key = [
        (row["time"], row["agent"], float(row["given_kwh"]), float(row["price"]))
        for row in rows(one["folder"] / "sharing.csv")
    ]
    assert key[0] == ("2026-06-01 12:00+02:00", "roof", 4, approx(0.19))
    page = (one["folder"] / "members/left.html").read_text()
    assert "0.1900" in page and "0.67 kWh" in page and "roof" not in page


def test_without_sharing_the_amounts_stay_and_the_loss_is_named(tmp_path, capsys):
    one = street(tmp_path, {})
    assert sum(of_all(one, "to_pay")) == approx(1.48, abs=0.011)
    assert one["sharing_would_save"] == approx(0.88, abs=0.011)
    assert "would have paid 0.88 less" in capsys.readouterr().out
    assert not one["flagged"]


def test_an_agreed_price_lets_the_buyers_gain(tmp_path):
    meters = write_readings(tmp_path / "m.csv", {"roof export": [4], "left": [5], "right": [1]})
    assert of_all(street(tmp_path / "agreed", {"sharing.price": 0.19}, meters), "saving") == [
        0.44,
        0.37,
        0.07,
    ]
    assert of_all(street(tmp_path / "market", {"sharing.key": "demand"}, meters), "saving") == [0.88, 0, 0]


def test_trades_are_filled_first_as_far_as_the_meters_bear_out(tmp_path):
    """Only `left` has a trade, of 4 kWh. It draws 1, and the other 3 go by demand to `right`."""
    one = street(tmp_path, {"sharing.key": "trades", "agent.right.partners": []})
    assert of_all(one, "received_kwh") == approx([0, 1, 3], abs=1e-4)


def test_what_a_static_share_does_not_draw_goes_to_the_grid(tmp_path):
    one = street(tmp_path, {"sharing.key": "static", "agent.left.share": 0.75, "agent.right.share": 0.25})
    assert (of_all(one, "received_kwh"), one["roof"]["given_kwh"]) == ([0, 1, 1], 2)


@pytest.mark.parametrize(
    ("settings", "price", "received"),
    [
        ({"sharing.price": 0.5}, 0.30, [0, 4 / 6, 20 / 6]),
        ({"agent.left.buy_price": 0.15}, 0.19, [0, 0, 4]),
        ({"agent.right.buy_price": 0.15}, 0.15, [0, 4 / 6, 20 / 6]),
        ({"agent.roof.sell_price": 0.25, "market.trade_fee": 0.01}, 0.26, [0, 4 / 6, 20 / 6]),
        ({"agent.roof.sell_price": 0.35}, 0.19, [0, 0, 0]),
    ],
)
def test_no_price_is_worse_than_a_members_own_tariff(tmp_path, settings, price, received):
    one = street(tmp_path, {"sharing.price": 0.19} | settings)
    assert of_all(one, "received_kwh") == approx(received, abs=1e-6)
    assert float(rows(one["folder"] / "sharing.csv")[0]["price"]) == approx(price)
    assert min(of_all(one, "saving")) >= 0
    assert one["receipts"] == {"operator": approx(2 * sum(received) * settings.get("market.trade_fee", 0))}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["demand", "static"]), st.sampled_from(["mid", 0.02, 0.6]))
def test_any_meters_under_any_tariffs(seed, key, price):
    random = np.random.default_rng(seed)
    buy, sell, kw = (
        random.uniform(0.05, 0.4, (5, 6)),
        random.uniform(-0.05, 0.2, (5, 6)),
        random.normal(0, 2, (5, 6)),
    )
    agents = [{"id": at, "buy_price": buy[at], "sell_price": sell[at], "share": 0.2} for at in range(5)]
    market = {"horizon": {"intervals": 6}, "grid": GRID, "market": {"trade_fee": 0.01}, "agent": agents}
    scenario = peerwatt.build(market | {"sharing": {"key": key, "price": price}})
    one = share(_without_a_market(scenario, 0), kw, scenario.sharing)
    assert one.received_kwh.sum(axis=0) == approx(one.given_kwh.sum(axis=0))
    assert (one.received_kwh <= (-kw).clip(min=0) + 1e-12).all() and (
        one.given_kwh <= kw.clip(min=0) + 1e-12
    ).all()
    assert (one.pool.price + 0.01 <= buy + 1e-12)[one.received_kwh > 0].all()
    assert (one.pool.price - 0.01 >= sell - 1e-12)[one.given_kwh > 0].all()


@pytest.mark.parametrize("price", ["market", "mid"])
def test_promising_too_much_gains_nothing(tmp_path, price):
    paid = [
        street(tmp_path / str(kw), {"sharing.price": price, "agent.roof.pv.0.kw": kw})["roof"]["to_pay"]
        for kw in (4, 5, 9)
    ]
    assert paid == sorted(paid)


def test_network_charges_follow_the_meters_and_are_given_back(tmp_path):
    """The line lets 10 kW out, and `roof` would lose 0.08 on each further kWh. It meters 12 all the same."""
    line = {"from_bus": "0", "to_bus": "1", "r_ohm": 0.001, "x_ohm": 0.001, "rating_a": 10 / 0.4 / 3**0.5}
    network = {"slack": "0", "buses": [{"id": id, "kv": 0.4} for id in "01"], "lines": [line]}
    agents = [{"id": "roof", "bus": "1", "pv": [{"kw": 20}]}, {"id": "shop", "bus": "0", "load": [{"kw": 3}]}]
    data = {"horizon": {"intervals": 1, "start": "2026-06-01 12:00"}, "grid": GRID, "agent": agents}
    scenario = peerwatt.build(data | {"feeder": {"network": network}, "sharing": {"price": "mid"}})
    result = peerwatt.run(scenario, out=tmp_path / "day", central=True).folder
    one = settled(
        result, "--meters", write_readings(tmp_path / "m.csv", {"roof export": [12], "shop": [3]}), out=result
    )
    assert (one["roof"]["network"], one["shop"]["network"]) == (0.48, -0.48)
    assert "of its rating" in one["network"][0]["breaches"][0]


def test_steering_is_made_up_from_the_devices_own_readings(tmp_path):
    """The battery takes 4 kWh from `roof` and gives them to `shop`, both at 0.19. Alone it would have rested.

    So its owner gains nothing and bears 0.08 of wear. The others gain 0.44 each, which makes the mean saving
    0.80 / 3. The owner is raised to half of that.
    """
    battery = {"capacity_kwh": 4, "charge_kw": 4, "discharge_kw": 4, "soc_start": 0, "wear_cost": 0.01}
    agents = [
        {"id": "roof", "pv": [{"kw": [4, 0]}]},
        {"id": "shop", "load": [{"kw": [0, 4]}]},
        {"id": "store", "battery": [battery | {"charge_efficiency": 1, "discharge_efficiency": 1}]},
    ]
    data = {"horizon": {"intervals": 2, "start": "2026-06-01 12:00"}, "grid": GRID, "agent": agents}
    result = peerwatt.run(
        peerwatt.build(data | {"sharing": {"price": "mid"}}), out=tmp_path / "day", central=True
    ).folder
    columns = {"roof export": [4, 0], "shop": [0, 4], "store": [4, -4]}
    unread = settled(result, "--meters", write_readings(tmp_path / "m.csv", columns), out=result)
    assert unread["store"]["steering"] == 0 and "store have no readings of their own" in str(unread["notes"])
    meters = write_readings(tmp_path / "m.csv", columns | {"store battery": [4, -4]})
    one = settled(result, "--meters", meters, out=result)
    assert one["store"]["saving"] == approx(0.4 / 3, abs=0.005)
    assert one["store"]["to_pay"] == approx(-0.08 - 0.4 / 3, abs=0.01)
    assert peerwatt.verify(result).ok


@given(st.lists(st.floats(-50, 100), min_size=1, max_size=8), st.floats(0, 1))
def test_transfers_add_up_and_reach_the_floor_if_there_is_a_gain(amounts, floor):
    savings = {str(at): amount if at % 2 else abs(amount) for at, amount in enumerate(amounts)}
    owners, mean = set(list(savings)[1::2]), sum(savings.values()) / len(savings)
    paid = transfers(savings, owners, floor)
    assert sum(paid.values()) == approx(0, abs=1e-9)
    for id, saving in savings.items():
        least = floor * mean * (id in owners) if mean >= 0 else min(saving, 0)
        assert saving - paid.get(id, 0) >= least - 1e-9


def test_rounding_does_not_build_up_over_the_days(tmp_path):
    """Each of 8 hours is a market in which `left` owes 0.004."""
    scenario = peerwatt.load(SWAPPED, {"sharing.price": 0.1})
    peerwatt.run(scenario, out=tmp_path / "day", central=True)
    days = peerwatt.run(tmp_path / "day/scenario", out=tmp_path / "days", days=8, central=True).folder
    meters = write_readings(
        tmp_path / "m.csv", {"roof export": [4] * 8, "left": [0.04] * 8, "right": [0] * 8}
    )
    assert of_all(settled(days, "--meters", meters, out=days), "to_pay") == [-0.03, 0.03, 0]


@pytest.mark.parametrize("sharing", [{}, {"sharing.key": "demand"}], ids=["imbalance", "sharing"])
def test_verify_fails_an_edited_settlement(tmp_path, sharing):
    one = street(tmp_path, sharing)
    amount, folder = f"{one['left']['to_pay']:.2f}", one["folder"]
    assert peerwatt.verify(folder).ok and peerwatt.verify(folder.parent).ok
    edits = [
        {"statements.csv": (amount, "99.00")},
        {"members/left.html": (f">{amount} ", ">99.00 ")},
        {"members/left.csv": (",-1.0,", ",-2.0,")},
        {"settlement.json": ('"settled"', '"provisional"')},
    ]
    for edit in edits:
        ((name, (old, new)),), kept = edit.items(), (folder / next(iter(edit))).read_bytes()
        assert old.encode() in kept
        (folder / name).write_bytes(kept.replace(old.encode(), new.encode()))
        assert not peerwatt.verify(folder).ok, name
        (folder / name).write_bytes(kept)
    (folder / "statements.csv").write_text((folder / "statements.csv").read_text().replace(amount, "99.00"))
    assert command("verify", folder.parent) == 1
    moved = peerwatt.verify(shutil.copytree(folder, tmp_path / "elsewhere/settlement-1"))
    assert "differ on what left has to pay" in str(moved.failures) and "moved" in moved.unchecked[0]


BAD = FAULTS / "settle-bad-readings"


def test_readings_that_equal_the_schedule(tmp_path):
    one = settled(BAD / "host", "--meters", BAD / "ok.csv", out=tmp_path)
    assert [one[id]["to_pay"] for id in ("h0", "h1", "h2")] == [2.35, -2.76, 0.57]


@pytest.mark.parametrize(
    ("file", "said"), [("sentinel", "cannot carry"), ("every-second-row-missing", "120 minutes")]
)
def test_readings_that_cannot_be_right_make_no_final_bill(tmp_path, file, said):
    one = settled(BAD / "host", "--meters", BAD / f"{file}.csv", out=tmp_path, status=1)
    assert list(one["missing"]) == ["h2"] and said in str(one["notes"])
    assert one["h2"]["to_pay"] == approx(0.57, abs=0.011)


def test_one_mirrored_meter_is_refused_by_name(tmp_path, capsys):
    assert command("settle", BAD / "host", "--meters", BAD / "one-meter-mirrored.csv", "--out", tmp_path) == 2
    assert "readings of h0 mirror" in capsys.readouterr().err


def test_a_day_that_was_billed_before_is_named_with_its_amount(tmp_path):
    days, meters = (
        [FAULTS / f"settle-overlap/day{day}" for day in (28, 29)],
        FAULTS / "settle-overlap/meters.csv",
    )
    first = settled(days[0], "--meters", meters, out=tmp_path)
    both = settled(*days, "--meters", meters, out=tmp_path)
    assert both["billed_before"] == {"settlement-1": ["2026-03-28"]}
    assert both["h0"]["earlier"] == first["h0"]["to_pay"]
    later = settled(days[1], "--meters", meters, out=tmp_path)
    assert (later["h0"]["earlier"], later["h0"]["difference"]) == (both["h0"]["difference"], 0)


def test_a_day_that_is_cleared_again_is_still_known(tmp_path):
    for name in ("first", "again"):
        result = peerwatt.run(SWAPPED, out=tmp_path / name, central=True)
        one = settled(result.folder, "--meters", SWAPPED / "meters.csv", out=tmp_path)
    assert (one["replaces"], of_all(one, "difference")) == ("settlement-1", [0, 0, 0])
    assert json.loads((tmp_path / "settlement-1/settlement.json").read_text())["runs"] != one["runs"]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"sharing.price": "middle"}, 'Give "market", "mid" or a price'),
        ({"sharing.key": "demand", "grid": None}, "needs a retailer"),
        ({"sharing.key": "static", "agent.*.share": 0.5}, "add up to 1.5"),
        ({"sharing.key": "demand", "agent.left.id": "stand-in"}, "is taken"),
    ],
)
def test_bad_terms_are_named(settings, said):
    with pytest.raises(peerwatt.InputError, match=said):
        peerwatt.load(SWAPPED, settings)
