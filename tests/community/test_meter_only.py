"""A community in real processes, in which the host stands in for two members that have only a meter."""

import shutil
import tomllib

import pytest
from community_runs import Day, split
from deployed_runs import peerwatt as command
from pytest import approx
from sharing_samples import rows, settled, write_readings

import peerwatt

pytestmark = pytest.mark.slow
STREET = """
format_version = 1
horizon = { intervals = 4, fixed_intervals = 2, start = "2026-06-01 12:00" }
grid = { buy_price = 0.30, sell_price = 0.08 }
market = { trade_fee = 0.001 }
sharing = { price = "mid", error_kw = 0.1 }

[feeder.network]
slack = "0"
buses = [{ id = "0", kv = 0.4 }, { id = "1", kv = 0.4 }]
lines = [{ from_bus = "0", to_bus = "1", r_ohm = 0.1, x_ohm = 0.01, rating_a = 100 }]

[[agent]]
id = "roof"
bus = "1"
pv = [{ kw = [7.31, 0, 0, 0] }]

[[agent]]
id = "shop"
bus = "0"
load = [{ kw = [0, 6, 0, 0] }]

[[agent]]
id = "store"
bus = "0"
buy_price = 0.285

[[agent.battery]]
capacity_kwh = 4
charge_kw = 4
discharge_kw = 4
soc_start = 0
wear_cost = 0.01
charge_efficiency = 1
discharge_efficiency = 1
"""


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meter-only")
    (folder / "street.toml").write_text(STREET)
    with Day(split(folder / "street.toml", folder / "community", "--meter-only"), folder / "out") as day:
        day.clear("store")
    return day


def test_the_store_serves_members_that_have_no_key(day):
    market = tomllib.loads((day.folder / "market.toml").read_text())["agent"]
    assert ["public_key" in member for member in market] == [False, False, True]
    assert market[2]["pays_at_most"] == 0.28
    assert [float(row["p_kw"]) for row in rows(day.out / "store/schedule.csv")][:2] == approx(
        [-4, 4], abs=0.01
    )
    host = day.summary("host")
    assert not host["absent"] and host["proven_gap"] <= 0.001
    # The roof is on the feeder at its own bus, and only the host knows its forecast.
    assert host["network"]["max_voltage_pu"] == approx(1 + 7.31 * 0.1 / 160, abs=1e-4)
    assert (
        "7.31"
        not in (day.out / "store/scenario/scenario.toml").read_text()
        + (day.folder / "market.toml").read_text()
    )
    assert peerwatt.verify(day.out / "host").ok and peerwatt.verify(day.out / "store").ok


def test_an_owner_claims_its_steering_and_checks_its_statement(day, tmp_path, capsys):
    own = shutil.copytree(day.out / "store", tmp_path / "store")
    mine = write_readings(tmp_path / "own.csv", {"store": [4, -4], "store battery": [4, -4]})
    assert command("settle", own, "--meters", mine) == 0
    assert float(rows(own / "claims.csv")[0]["steering_cost"]) == approx(4 * (0.285 - 0.08) + 0.08)

    meters = write_readings(tmp_path / "all.csv", {"roof export": [6, 0], "shop": [0, 5], "store": [4, -4]})
    host = settled(
        day.out / "host", "--meters", meters, "--claims", own / "claims.csv", out=tmp_path / "books"
    )
    assert [host[id]["received_kwh"] for id in ("roof", "shop", "store")] == [0, 4, 4]
    assert host["store"]["steering"] < 0 and "stand-in" not in host
    assert peerwatt.verify(host["folder"]).ok

    statement = shutil.copy(host["folder"] / "members/store.csv", tmp_path / "sent.csv")
    again = settled(own, "--meters", mine, "--statement", statement, out=own)
    assert again["store"]["to_pay"] == approx(host["store"]["to_pay"], abs=0.011)
    assert again["store"]["saving"] > 0 and peerwatt.verify(own).ok
    statement.write_text(statement.read_text().replace(",0.76,", ",0.96,"))
    assert command("settle", own, "--meters", mine, "--statement", statement) == 1
    assert "the host's energy is 0.96, not 0.76" in capsys.readouterr().out
