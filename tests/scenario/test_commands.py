import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scenario_samples import EXAMPLES, ROOT

from peerwatt._cli import main
from peerwatt.netmanager._powerflow import PowerFlow
from peerwatt.scenario._cases import FEEDERS, case_names
from peerwatt.scenario._load import load_scenario

PRICES = ROOT.parent / "shared/data/profiles/day_ahead_price_90d.csv"


@pytest.fixture
def command(capfd):
    def call(*words, status=0):
        assert main([*map(str, words), "--json"]) == status, capfd.readouterr()
        return json.loads(capfd.readouterr().out)

    return call


def test_cases_lists_all_schemes(command):
    cases = command("cases")["cases"]
    assert [case["name"] for case in cases] == case_names()
    assert {case["scheme"] for case in cases} == {"p2p", "microgrids", "phase-balancing"}


def test_check_counts_or_lists_the_faults(command):
    answer = command("check", "ieee37")
    assert (answer["agents"], answer["links"], answer["buses"]) == (37, 666, 37)
    answer = command("check", "ieee37", "--set", "agent.7.bus=7", "--set", "grid.sell_price=[9]", status=2)
    assert {problem["key"] for problem in answer["problems"]} == {"agent.7.bus", "grid.sell_price"}


def test_loading_a_case_imports_nothing_heavy():
    code = (
        "import sys; from peerwatt.scenario._load import load_scenario; load_scenario('ieee37');"
        "print({'pandas', 'scipy', 'cvxpy', 'python_calamine', 'tomlkit'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "case", ["ieee37", "microgrids33", *(name for name in case_names() if "phase" in name)]
)
def test_a_copy_is_self_contained_and_keeps_comments_and_notice(command, tmp_path, case):
    command("init", tmp_path / case, "--from", case)
    text = (tmp_path / case / "scenario.toml").read_text()
    assert text.startswith("# ")
    assert "../" not in text
    assert "Open Database License" in (tmp_path / case / "NOTICE.md").read_text()
    assert load_scenario(tmp_path / case) == load_scenario(case)


def test_init_overwrites_only_when_forced(command, tmp_path):
    (tmp_path / "scenario.toml").write_text("mine")
    assert "--force" in command("init", tmp_path, "--from", EXAMPLES / "congested-line", status=2)["error"]
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("scenario.toml", "mine")]
    command("init", tmp_path, "--from", EXAMPLES / "congested-line", "--force")
    assert len(load_scenario(tmp_path).feeder.network.buses) == 3


def test_init_leaves_the_users_feeder_alone(command, tmp_path):
    shutil.copytree(FEEDERS / "das15", tmp_path / "feeder")
    command("init", tmp_path, "--feeder", tmp_path / "feeder", "--force")
    assert (tmp_path / "feeder/buses.csv").read_bytes() == (FEEDERS / "das15/buses.csv").read_bytes()


def test_shares_and_seed_decide_the_devices(command, tmp_path):
    def owners(*options):
        command("init", tmp_path, "--force", "--feeder", FEEDERS / "baran33", *options)
        agents = load_scenario(tmp_path).agent
        assert len(agents) == 32
        assert sum(max(agent.load[0].kw) for agent in agents) == pytest.approx(3715, rel=1e-3)
        return {agent.id for agent in agents if agent.pv}, {agent.id for agent in agents if agent.battery}

    solar, storage = owners("--pv-share", 0.25, "--battery-share", 0)
    assert (len(solar), len(storage)) == (8, 0)
    assert solar < owners("--pv-share", 0.5)[0]
    assert solar != owners("--pv-share", 0.25, "--seed", 1)[0]
    assert "from 0 to 1" in command("init", tmp_path, "--feeder", "x", "--pv-share", 40, status=2)["error"]


def weak_feeder(folder, load_kw=300):
    folder.mkdir()
    buses = (
        f'bus,kv,p_kw,q_kvar,is_slack\ns,1,0,0,true\n"a""b",1,{load_kw},50,\nsupervisor,1,-20,5,\nc,1,0,-9,\n'
    )
    (folder / "buses.csv").write_text(buses)
    lines = (
        'from_bus,to_bus,r_ohm,x_ohm,rating_a\ns,"a""b",0.3,0.1,100\ns,supervisor,0.1,0.1,\ns,c,0.1,0.1,\n'
    )
    (folder / "lines.csv").write_text(lines)
    return folder


def test_a_feeder_that_breaks_its_limits_gets_ones_it_can_meet(command, tmp_path):
    notes = command("init", tmp_path / "m", "--feeder", weak_feeder(tmp_path / "f"))["notes"]
    assert sum("already breaks its limits with no trading" in note for note in notes) == 2
    feeder = load_scenario(tmp_path / "m").feeder
    flow = PowerFlow(feeder.network).solve([0, -300, 20, 0], [0, -50, -5, 9])
    assert 0 < np.abs(flow.voltage).min() - feeder.v_min_pu < 0.01
    assert 0.9 < np.nanmax(flow.loading) < 1


def test_a_feeder_that_cannot_carry_its_loads_is_refused(command, tmp_path):
    answer = command("init", tmp_path / "m", "--feeder", weak_feeder(tmp_path / "f", 9000), status=2)
    assert "no solution" in answer["error"]
    assert not (tmp_path / "m").exists()


@pytest.mark.parametrize(
    "feeder", ["weak", *(pytest.param(name, marks=pytest.mark.slow) for name in ("das15", "baran33"))]
)
def test_the_market_on_a_feeder_clears_as_it_stands(command, tmp_path, feeder):
    command(
        "init",
        tmp_path / "m",
        "--feeder",
        weak_feeder(tmp_path / "f") if feeder == "weak" else FEEDERS / feeder,
    )
    assert command("run", tmp_path / "m", "--simulate", "--out", tmp_path / "out")["traded_kwh"] > 0
    assert command("verify", tmp_path / "out")["ok"]


@pytest.mark.skipif(not PRICES.is_file(), reason="the shared data folder is absent")
def test_a_day_of_negative_prices_clears_and_verifies(command, tmp_path):
    price = f"series='price_eur_per_mwh', file='{PRICES}', start='2023-07-02', unit='per_MWh'"
    settings = [
        f"grid={{buy_price={{{price}, offset=0.08}}, sell_price={{{price}}}}}",
        "agent.house.load.0.kw=4",
    ]
    settings += ["horizon={intervals=24}", "agent.store.pv.0.kw=3"]
    assert min(load_scenario(EXAMPLES / "battery", settings).grid.buy_price) < -0.3
    options = [word for setting in settings for word in ("--set", setting)]
    command("run", EXAMPLES / "battery", *options, "--simulate", "--out", tmp_path / "out")
    assert command("verify", tmp_path / "out")["ok"]
