"""Settling a market of two homes, worked out on paper.

In each of four hours `roof` promises 10 kW and `shop` draws 10 kW. The retailer sells at 0.30 and buys at
0.10, and each side pays a fee of 0.01. So they trade 40 kWh at a price in between, and pay 0.40 each in fees.
"""

import csv
import json
import shutil
from decimal import Decimal

import numpy as np
import pytest
from deployed_runs import peerwatt as command
from hypothesis import given
from hypothesis import strategies as st

import peerwatt
from peerwatt.community._settlement.books import apportioned
from peerwatt.community._settlement.flags import flag

TIMES = [f"2025-06-01 {hour}:00" for hour in range(10, 15)]


def market(promised=10, **more):
    return peerwatt.build(
        {
            "format_version": 1,
            "horizon": {"intervals": 4, "start": TIMES[0]},
            "grid": {"buy_price": 0.3, "sell_price": 0.1},
            "market": {"trade_fee": 0.01},
            "agent": [{"id": "roof", "pv": [{"kw": promised}]}, {"id": "shop", "load": [{"kw": 10}]}],
            **more,
        }
    )


@pytest.fixture(scope="module")
def cleared(tmp_path_factory):
    return peerwatt.run(market(), out=tmp_path_factory.mktemp("cleared") / "result", simulate=True)


@pytest.fixture
def result(cleared, tmp_path):
    return shutil.copytree(cleared.folder, tmp_path / "result")


def table(roof, shop, header="time,roof export (kWh),shop (kWh)"):
    return "\n".join([header, *(f"{time},{a},{b}" for time, a, b in zip(TIMES, roof, shop, strict=False))])


def settle(result, text, *words, name="meters.csv", status=0):
    """The newest settlement's statements by member, and the rest of it. Its books must balance."""
    if text:
        (result.parent / name).write_text(text)
    assert command("settle", result, "--meters", result.parent / name, *words) == status
    if status == 2:
        return None
    folder = max(result.glob("settlement-*"))
    with (folder / "books.csv").open() as file:
        assert sum(Decimal(row["to_pay"]) for row in csv.DictReader(file)) == 0
    summary = json.loads((folder / "settlement.json").read_text())
    return summary | {one["agent"]: one for one in summary["statements"]}


def test_with_readings_equal_to_the_schedule_the_statements_equal_the_bills(cleared, result):
    settled = settle(result, table([10] * 4, [10] * 4))
    for bill in cleared.rows("bills"):
        assert settled[bill["agent"]]["to_pay"] == pytest.approx(bill["to_pay"], abs=0.01)
        assert settled[bill["agent"]]["imbalance"] == 0
    assert settled["receipts"] == {"retailer": 0, "operator": 0.8}
    assert settled["flagged"] == []


def test_the_example_on_paper(result):
    """`roof` is 8 kWh short at 0.40. `shop` draws 1 kWh more at 0.40 and 3 less at 0.05."""
    settled = settle(
        result, table([8] * 4, [11, 10, 7, 10]), "--shortfall-price", 0.4, "--surplus-price", 0.05
    )
    assert (settled["roof"]["imbalance"], settled["shop"]["imbalance"]) == (3.2, 0.25)
    assert (settled["shop"]["shortfall_kwh"], settled["shop"]["surplus_kwh"]) == pytest.approx(
        (1, 3), abs=1e-4
    )
    assert settled["receipts"] == {"retailer": 3.45, "operator": 0.8}
    assert settled["flagged"] == ["roof"]
    page = (result / "settlement-1/members/roof.html").read_text()
    assert "3.20" in page and "steadily" in page and "shop" not in page


@pytest.mark.parametrize(
    "prices", [(), ("--shortfall-price", 0.02, "--surplus-price", 0.01)], ids=["tariff", "cheap"]
)
def test_a_member_who_over_promises_gains_nothing_and_is_flagged(prices, tmp_path):
    """It has 6 kW. Even an imbalance price below the market's does not make 8 kW pay."""
    paid = {}
    for promised in (6, 8):
        folder = peerwatt.run(market(promised), out=tmp_path / str(promised), simulate=True).folder
        settled = settle(folder, table([6] * 4, [10] * 4), *prices)
        paid[promised] = settled["roof"]["to_pay"]
        assert settled["flagged"] == ["roof"] * (promised > 6)
    assert paid[8] >= paid[6]


def test_missing_readings_are_named_and_a_correction_shows_the_difference(result):
    first = settle(result, table([10, "", "NaN", 10], [10, 10, 10, ""]), status=1)
    assert first["status"] == "provisional"
    assert first["missing"] == {
        "roof": ["intervals 1 to 2 (from 2025-06-01 11:00)"],
        "shop": ["interval 3 (from 2025-06-01 13:00)"],
    }
    assert first["roof"]["imbalance"] == first["shop"]["imbalance"] == 0
    kept = (result / "settlement-1/statements.csv").read_text()
    second = settle(result, table([10, 0, 10, 10], [10] * 4))
    assert (second["replaces"], second["roof"]["difference"], second["shop"]["difference"]) == (
        "settlement-1",
        3,
        0,
    )
    assert (result / "settlement-1/statements.csv").read_text() == kept
    assert peerwatt.verify(result).ok


def test_a_member_with_no_meter_and_a_row_that_is_left_out(result):
    settled = settle(result, f"time,shop\n{TIMES[0]},10\n{TIMES[1]},10\n{TIMES[3]},12", status=1)
    assert (settled["roof"]["missing_readings"], settled["shop"]["missing_readings"]) == (4, 1)
    assert settled["shop"]["imbalance"] == 0.6


def test_rows_with_no_times_are_placed_by_their_intervals(result):
    rows = [f"{at},{id},{kw}" for at in (3, 0, 2) for id, kw in (("roof", 10), ("shop", -10 - at))]
    settled = settle(result, "\n".join(["interval,agent,p_kw", *rows]), status=1)
    assert settled["missing"]["shop"] == ["interval 1 (from 2025-06-01 11:00)"]
    assert settled["shop"]["imbalance"] == 1.5


HALF_HOURS = [f"01.06.2025 {10 + at // 2}:{30 * (at % 2):02}" for at in range(8)]
LAYOUTS = {
    "signed": table([-10] * 4, [11] * 4, "time,roof,shop"),
    "watts": table([10000] * 4, [11000] * 4, "Time,Roof export (W),Shop import (W)"),
    "slashes": table([10] * 4, [11] * 4, "time,roof export[kWh],shop（kWh）").replace(
        "2025-06-01", "6/1/2025"
    ),
    "no times": "interval,roof_export,shop\n" + "".join(f"{at},10,11\n" for at in range(4)),
    "half hours": "Meters\nZeit;roof Einspeisung kWh;shop kWh\n"
    + "".join(f"{at};5,0;5,5\n" for at in HALF_HOURS),
    "long": "time,member,import kWh,export kWh\n" + "".join(f"{t},roof,0,10\n{t},shop,11,0\n" for t in TIMES),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_one_table(result, layout):
    settled = settle(result, LAYOUTS[layout])
    assert (settled["roof"]["imbalance"], settled["shop"]["imbalance"]) == (0, 1.2)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    agents = [{"id": "1", "pv": [{"kw": 10}]}, {"id": "11", "load": [{"kw": 10}]}]
    return peerwatt.run(market(agent=agents), out=tmp_path_factory.mktemp("numbered") / "r", simulate=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_members_whose_ids_look_like_readings(numbered, layout, tmp_path):
    text = (
        LAYOUTS[layout].replace("roof", "1").replace("Roof", "1").replace("shop", "11").replace("Shop", "11")
    )
    settled = settle(shutil.copytree(numbered.folder, tmp_path / "result"), text)
    assert (settled["1"]["imbalance"], settled["11"]["imbalance"]) == (0, 1.2)


def test_the_schedule_of_numbered_members_serves_as_their_readings(numbered, tmp_path):
    result = shutil.copytree(numbered.folder, tmp_path / "result")
    settled = settle(result, (result / "schedule.csv").read_text())
    assert settled["1"]["imbalance"] == settled["11"]["imbalance"] == 0


def test_a_folder_of_exports_and_a_file_that_points_at_them(result, tmp_path):
    (tmp_path / "exports").mkdir()
    (tmp_path / "exports/roof.csv").write_text(table([0] * 4, [10] * 4, "time,import kWh,export kWh"))
    totals = [f"{time},{5000 + 11 * at}" for at, time in enumerate(TIMES)]
    (tmp_path / "exports/shop.csv").write_text("\n".join(["time,consumption kWh", *totals]))
    assert settle(result, "", name="exports")["shop"]["imbalance"] == 1.2
    del totals[2]
    (tmp_path / "exports/shop.csv").write_text("\n".join(["time,consumption kWh", *totals]))
    listed = """format_version = 1
    [[meter]]
    id = "shop"
    drawn = [{ file = "exports/shop.csv", series = "consumption kWh", cumulative = true, fill = "zero" }]"""
    settled = settle(result, listed, name="meters.toml", status=1)
    assert (settled["shop"]["imbalance"], settled["shop"]["missing_readings"]) == (0.6, 2)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table([10] * 4, [-10] * 4, "time,roof,shop"), "signs seem wrong"),
        (table([10] * 4, [10] * 4, "time,a,b"), "has no member's readings"),
        (table([10] * 4, [10] * 4).replace("06-01", "07-01"), "has no reading for 2025-06-01"),
        (table([10, "ten", 10, 10], [10] * 4), 'row 3, column "roof export (kWh)"'),
        (table([10] * 4, [5000, 5010, 5021, 5030]), "only ever rises"),
        ("roof export,shop\n10,10\n10,10\n10,10", "nothing in it says which are missing"),
        ("interval,shop\n0,10\n1,10\n1,10", "is repeated"),
    ],
)
def test_readings_that_cannot_be_right_are_refused(result, text, said, capsys):
    settle(result, text, status=2)
    assert said in capsys.readouterr().err
    assert not list(result.glob("*settlement*"))


def test_an_edited_result_is_not_settled(result, capsys):
    (result / "bills.csv").write_text((result / "bills.csv").read_text().replace("shop,", "shop,1"))
    settle(result, table([10] * 4, [10] * 4), status=2)
    assert "is not what was signed" in capsys.readouterr().err


def test_a_run_of_days_is_one_statement(tmp_path):
    scenario = market(imbalance={"shortfall_price": 0.5})
    days = peerwatt.run(scenario, out=tmp_path / "day", simulate=True).folder / "scenario"
    assert command("run", days, "--days", 2, "--simulate", "--quiet", "--out", tmp_path / "days") == 0
    rows = [f"2025-06-01 {hour}:00,10,{10 + (hour >= 14)}" for hour in range(10, 18)]
    settled = settle(tmp_path / "days", "\n".join(["time,roof export,shop", *rows]))
    assert (len(settled["runs"]), settled["shop"]["imbalance"], settled["receipts"]["operator"]) == (
        2,
        2,
        1.6,
    )
    assert command("settle", tmp_path / "day", tmp_path / "days", "--meters", tmp_path / "meters.csv") == 2


def test_errors_that_go_both_ways_are_seldom_flagged():
    random, schedule = np.random.default_rng(0), np.r_[np.full(16, -1.0), np.full(8, 3.0)]

    def flagged(bias):
        metered = schedule + np.abs(schedule) * random.normal(-bias, 0.1, 24)
        return bool(flag(schedule, metered, np.zeros(24), 0.3))

    assert sum(flagged(0) for _ in range(500)) <= 25
    assert sum(flagged(0.15) for _ in range(500)) >= 490
    assert not any(flagged(-0.15) for _ in range(500))


def test_feeding_in_more_than_was_scheduled_is_flagged_only_where_that_dodges_a_network_price():
    def flagged(network_price):
        return flag(np.full(6, 3.0), np.full(6, 4.0), np.full(6, network_price), 0.1)

    assert "network prices" in flagged(0.05)
    assert not flagged(0)


@given(st.lists(st.floats(-1e8, 1e8), min_size=1, max_size=40))
def test_cents_add_up_and_none_is_a_cent_out(amounts):
    whole = apportioned(amounts)
    assert abs(sum(whole) - sum(amounts)) <= 0.5 + 1e-5
    assert all(abs(cents - amount) <= 1 for cents, amount in zip(whole, amounts, strict=True))
