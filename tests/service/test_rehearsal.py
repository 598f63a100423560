"""Short rehearsals in real processes. benchmarks/service.py has the long ones."""

import json
import subprocess
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
from deployed_runs import PEERWATT, peerwatt
from service_runs import needs_broker

from peerwatt.community._rehearsal.conductor import HOST, Conductor
from peerwatt.outcome._files import read_rows

STREET = """
format_version = 1
currency = "EUR"
horizon = { intervals = 48, fixed_intervals = 24, start = "2026-03-28 00:00", timezone = "Europe/Berlin" }
series = { file = "readings.csv" }
grid = { buy_price = 0.3, sell_price = 0.08 }
sharing = { price = "mid" }

[[agent]]
id = "ann"
load = [{ kw = { series = "use (kW)", forecast = true } }]
pv = [{ kw = { series = "sun (kW)", forecast = true } }]
battery = [{ capacity_kwh = 10, charge_kw = 4, discharge_kw = 4, soc_start = 0.2 }]

[[agent]]
id = "bob/<b>"
load = [{ kw = { series = "use (kW)", scale = 2, forecast = true } }]

[[agent]]
id = "cy"
load = [{ kw = { series = "use (kW)", forecast = true } }]
battery = [{ capacity_kwh = 5, charge_kw = 2, discharge_kw = 2, soc_start = 0.2 }]
"""


@pytest.fixture
def case(tmp_path):
    """Its second day has 23 hours, and its fifth begins a month."""
    rows = ["time,use (kW),sun (kW)"]
    for day in range(20, 36):
        date = f"2026-03-{day}" if day < 32 else f"2026-04-{day - 31:02}"
        for hour in range(24):
            use, sun = 0.3 + 0.5 * (17 <= hour < 21) + day * hour % 5 / 20, (6 + day % 3) * (9 <= hour < 14)
            rows.append(f"{date}T{hour:02}:00Z,{use:.2f},{sun}")
    (tmp_path / "readings.csv").write_text("\n".join(rows))
    (tmp_path / "scenario.toml").write_text(STREET)
    return tmp_path


def rehearse(case, *words):
    command = [*PEERWATT, "rehearse", case, case / "out", "--json", *words]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not any("Traceback" in log.read_text() for log in case.glob("out/logs/*.log"))
    return json.loads(done.stdout)


@pytest.mark.slow
def test_with_no_fault_its_bills_are_those_of_a_replay(case):
    summary = rehearse(case, "--days", 2)
    assert (summary["days_cleared"], summary["days_settled"]) == (2, 2)
    assert peerwatt("replay", case, "--days", 2, "--out", case / "replayed") == 0
    costs = json.loads((case / "replayed/summary.json").read_text())["costs"]
    assert summary["costs"]["alone"] == pytest.approx(costs["alone"])
    assert summary["costs"]["market"] == pytest.approx(
        costs["market"], abs=0.02 * (costs["alone"] - costs["foresight"])
    )
    assert peerwatt("verify", case / "out/host/markets/2026-03-28T2300Z") == 0


@pytest.mark.slow
@needs_broker
def test_it_loses_nothing_through_loss_kills_and_a_change_of_members(case):
    summary = rehearse(case, "--days", 4, "--mosquitto", "--fault", "loss:rate=0.1", "--kills", 4, "--churn")
    assert (summary["days_settled"], summary["failures"]) == (4, [])
    assert summary["days_cleared"] >= 2
    assert {"host", "broker"} < summary["kills"].keys()
    members = [row for row in read_rows(case / "out/usage.csv") if row["party"].startswith("member")]
    assert {row["party"] for row in members} >= {"member-ann", "member-cy"}


@pytest.mark.parametrize(
    "words", [["--days", 0], ["--days", 40], ["--mqtt", "nowhere"], ["--fault", "kill:agent=ann,round=3"]]
)
def test_bad_input_starts_nothing(case, words):
    assert peerwatt("rehearse", case, case / "out", *words) == 2
    assert not (case / "out").exists()


@pytest.mark.parametrize(("back_in_s", "goes_on"), [(5, False), (3600, True)])
def test_it_waits_for_a_host_that_died_after_a_market_only_if_that_is_soon_back(back_in_s, goes_on):
    """The outcome is stored, and a member has not heard it."""
    conductor = MagicMock(parties={HOST: SimpleNamespace(is_up=False, back_at=back_in_s)})
    conductor.now.return_value = conductor.rules.opens.return_value = 0
    conductor._history.get.side_effect = [{"status": "idle"}, None]
    conductor._present.return_value, conductor._knows.return_value, seen = ["ann"], False, []
    conductor._wait.side_effect = lambda is_over, *_: seen.append(is_over())
    Conductor._hold(conductor, SimpleNamespace(key="monday", start=600), [])
    assert seen == [goes_on]
