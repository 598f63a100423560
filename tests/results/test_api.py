import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
from result_samples import AWKWARD_IDS, TWO_AGENTS, market

import peerwatt

SIGNATURES = {
    "baselines": "result, *, out=None, plugins=None",
    "build": "data, base='.'",
    "load": "case, overrides=None, *, day=None",
    "open_result": "folder",
    "report": "result, other=None, *, out=None",
    "run": "scenario, *, out=None, force=False, seed=0, faults=(), simulate=False, after=None, warm=None, "
    "days=None, on_event=None, transport='bus', central=False, "
    "trace=False, set=(), no_network=False, no_supervisor=False, report=False, quiet=True, plugins=None",
    "sweep": "case, vary, *, out=None, force=False, jobs=None, executor=None, scheduler=None, verify=False, "
    "keep=False, on_point=None, seed=0, faults=(), simulate=True, central=False, days=None, "
    "no_network=False, no_supervisor=False, transport='bus', trace=False, set=(), quiet=True, plugins=None",
    "verify": "result, *, plugins=None",
}
CLASSES = {
    "DeviceModel",
    "Horizon",
    "InputError",
    "Problem",
    "Result",
    "Rogue",
    "Scenario",
    "Study",
    "Turn",
    "Verdict",
}


def test_the_public_surface_changes_only_on_purpose():
    assert set(peerwatt.__all__) == {*SIGNATURES, *CLASSES}
    assert all(inspect.isclass(getattr(peerwatt, name)) for name in CLASSES)
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(peerwatt, name)).parameters.values()
        bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
        assert str(bare) == f"({expected})"
    members = {name for name in vars(peerwatt.Result) if not name.startswith("_")}
    assert members == {"events", "folder", "frame", "rows", "scenario", "status", "summary", "tables"}
    assert not hasattr(peerwatt, "load_scenario")


def test_whatever_a_pool_of_processes_hands_back_arrives_whole(tmp_path):
    with pytest.raises(peerwatt.InputError) as raised:
        peerwatt.load(tmp_path / "nothing")
    result = peerwatt.run(TWO_AGENTS, out=tmp_path / "out", simulate=True)
    sent = raised.value, result, result.scenario, peerwatt.verify(result)
    error, again, *rest = pickle.loads(pickle.dumps(sent))
    assert (str(error), error.problems) == (str(raised.value), raised.value.problems)
    assert (again.rows("trades"), *rest) == (result.rows("trades"), *sent[2:])


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_twice_and_then_inside_an_event_loop(tmp_path):
    (tmp_path / "study.py").write_text(f"""
import asyncio, sys
import peerwatt

assert "numpy" not in sys.modules
print("top")

async def as_in_a_notebook():
    return peerwatt.run({TWO_AGENTS!r})

results = [peerwatt.run({TWO_AGENTS!r}), asyncio.run(as_in_a_notebook())]
print(*(round(result.summary["total_cost"], 2) for result in results))
everyone = [one for result in results for one in result.summary["participants"]]
print(len({{one["pid"] for one in everyone if one["role"] == "agent"}}))
""")
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.stdout, done.stderr) == ("top\n-5.0 -5.0\n4\n", "")
    assert len(list((tmp_path / "results").iterdir())) == 2


def test_a_built_scenario_gives_typed_tables_with_its_ids_intact(tmp_path):
    data = market(AWKWARD_IDS)
    data["grid"]["buy_price"] = np.array([0.3, 0.31, 0.32])
    seen = []
    result = peerwatt.run(peerwatt.build(data), out=tmp_path / "a" / "b", simulate=True, on_event=seen.append)
    assert peerwatt.verify(result).ok
    assert [row["agent"] for row in result.rows("bills")] == list(AWKWARD_IDS)
    trades = result.frame("trades")
    assert set(trades.buyer) == set(AWKWARD_IDS[1:])
    assert trades.interval.dtype == np.int64
    assert trades.kw.sum() == pytest.approx(result.summary["traded_kwh"])
    assert len(seen) == len(list(result.events())) > 0
    assert all(result.folder in path.parents for path in tmp_path.rglob("*") if path.is_file())
    assert peerwatt.open_result(result.folder).scenario == result.scenario
    with pytest.raises(peerwatt.InputError, match=r"It has .*trades"):
        result.rows("../trade")


def test_overrides_take_python_values():
    changes = {
        "market.max_rounds": np.int64(7),
        "name": 'a "b"\né',
        "grid": {"buy_price": [0.3], "sell_price": np.float64(0.1)},
        "detection.supervisor": False,
    }
    scenario = peerwatt.load(TWO_AGENTS, changes)
    assert (scenario.market.max_rounds, scenario.name) == (7, changes["name"])
    assert (scenario.grid.buy_price, scenario.grid.sell_price) == ((0.3,), 0.1)
    assert not scenario.detection.supervisor
    with pytest.raises(peerwatt.InputError) as caught:
        peerwatt.load(TWO_AGENTS, {"market.trade_fee": float("nan"), "market.max_rounds": 0})
    assert {problem.key for problem in caught.value.problems} == {"market.trade_fee", "market.max_rounds"}


@pytest.mark.parametrize("seed", [-1, 2**64, 0.5])
def test_a_bad_seed_is_bad_input(seed, tmp_path):
    with pytest.raises(peerwatt.InputError, match="seed"):
        peerwatt.run(TWO_AGENTS, out=tmp_path, seed=seed)


def test_frames_without_pandas_name_the_extra(tmp_path, monkeypatch):
    result = peerwatt.run(TWO_AGENTS, out=tmp_path, simulate=True)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"peerwatt\[pandas\]"):
        result.frame("trades")
    assert result.rows("trades")[0]["price"] == pytest.approx(0.2, rel=2e-3)
