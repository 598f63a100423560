"""`run --trace`, the summary's indicators, and the options of `peerwatt.run`."""

import inspect

import numpy as np
import pytest
from model_samples import chain, cleared, four_traders, market
from result_samples import CONGESTED, EXAMPLES, TWO_AGENTS, answer

import peerwatt
from peerwatt._cli import command_parser
from peerwatt.agents._market.brief import AgentBrief, AgentOutput
from peerwatt.deploy._market.cast import cast, traced
from peerwatt.outcome._market.indicators import INDICATORS, indicators

TRACES = ("trace", "trace_agents", "trace_rounds")
RETAILER = {"buy_price": 0.3, "sell_price": 0.1}


def street(**sections):
    store = {"capacity_kwh": 4, "charge_kw": 1, "discharge_kw": 1, "wear_cost": 0.01}
    agents = [
        {"id": "roof", "pv": [{"kw": [9, 0]}]},
        {"id": "flat", "load": [{"kw": 2}], "battery": [store], "peak_price": 0.02},
        {"id": "shop", "load": [{"kw": [1, 3]}]},
    ]
    return market(agents, 2, grid=RETAILER, market={"trade_fee": 0.01}, **sections)


def in_round(result, table, round):
    return [row for row in result.rows(table) if row.pop("round") == round]


@pytest.mark.parametrize("scenario", [street(), four_traders(feeder={"network": chain(5)})])
def test_a_trace_ends_in_the_result_and_changes_nothing(scenario, tmp_path):
    result = cleared(scenario, tmp_path / "traced", trace=True)
    plain = peerwatt.run(scenario, out=tmp_path / "plain", simulate=True)
    assert set(result.tables) - set(plain.tables) == set(TRACES)
    rounds = result.rows("trace_rounds")
    assert [row["round"] for row in rounds] == list(range(1, len(rounds) + 1))
    assert in_round(result, "trace", len(rounds)) == result.rows("trades") == plain.rows("trades")
    for key in ("total_cost", "traded_kwh"):
        assert rounds[-1][key] == pytest.approx(result.summary[key], abs=1e-6)
    last = in_round(result, "trace_agents", len(rounds))
    for traced_row, row in zip(last, result.rows("schedule"), strict=True):
        assert traced_row == pytest.approx({key: row[key] for key in traced_row}, abs=1e-6)


def test_a_run_that_stops_early_has_the_rounds_so_far(tmp_path):
    options = {"simulate": True, "no_network": True, "trace": True}
    whole = peerwatt.run("ullah15", out=tmp_path / "whole", **options)
    early = peerwatt.run("ullah15", out=tmp_path / "early", set={"market.max_rounds": 10}, **options)
    assert early.status == "not_converged"
    assert early.rows("trace_rounds") == whole.rows("trace_rounds")[:10]
    assert in_round(early, "trace", 10) == in_round(whole, "trace", 10) != []


@pytest.mark.slow
def test_real_processes_leave_the_simulators_trace(tmp_path, capfd):
    fault = "crash:agent=flat,round=4,restart_s=0.1"
    simulated = peerwatt.run(street(), out=tmp_path / "simulated", simulate=True, trace=True)
    words = "run", simulated.folder / "scenario", "--trace", "--fault", fault, "--out", tmp_path / "real"
    assert answer(capfd, *words)[0] == 0
    for table in TRACES:
        assert peerwatt.open_result(tmp_path / "real").rows(table) == simulated.rows(table)


def test_the_trades_of_a_lost_agent_come_from_its_partners(tmp_path):
    whole = peerwatt.run(street(), out=tmp_path / "whole", simulate=True, trace=True)
    result = cleared(street(), tmp_path / "out", trace=True, faults=["crash:agent=roof,round=6"])
    assert in_round(result, "trace", 4) == in_round(whole, "trace", 4) != []
    costs = [row["total_cost"] for row in result.rows("trace_rounds")]
    assert costs[3] is None
    assert costs[-1] == pytest.approx(result.summary["total_cost"], abs=1e-6)


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [(TWO_AGENTS, {"central": True}, "no rounds"), ("microgrids33", {}, "peer-to-peer")],
)
def test_a_trace_is_refused_where_there_is_none(case, options, words, tmp_path):
    with pytest.raises(peerwatt.InputError, match=f"--trace.*{words}"):
        peerwatt.run(case, out=tmp_path / "out", trace=True, **options)


def test_a_community_refuses_a_trace_and_passes_none_on(tmp_path):
    with pytest.raises(peerwatt.InputError, match="private offers"):
        peerwatt.run(
            EXAMPLES.parent / "stored/community/v1/files/market.toml", out=tmp_path / "out", trace=True
        )
    asked = traced(cast(street()))[0].data
    assert asked.keys() - AgentBrief.model_validate(asked).plain().keys() == {"trace"}
    assert AgentOutput.model_validate({"status": "closed", "trace": ["x"]}).plain() == {"status": "closed"}


def test_run_takes_every_option_of_the_command(tmp_path):
    options = vars(command_parser("run").parse_args(["case"])).keys() - {"case", "json", "fault"}
    assert options <= inspect.signature(peerwatt.run).parameters.keys()
    given = {"no_network": True, "no_supervisor": True, "report": True, "quiet": False, "simulate": True}
    result = peerwatt.run(peerwatt.load(CONGESTED), out=tmp_path, set=["market.trade_fee=0.002"], **given)
    assert {one["role"] for one in result.summary["participants"]} == {"agent"}
    assert result.scenario.market.trade_fee == 0.002
    assert (tmp_path / "report.html").exists()


def test_indicators_worked_out_on_paper():
    """The roof makes 8 kWh and uses 1 of them itself. The two use 10, and could share 3."""
    meters, generation = np.array([[7.0, -2.0], [-3.0, -4.0]]), np.array([[8.0, 0.0], [0.0, 0.0]])
    assert list(indicators(meters, generation, [3, 1]).values()) == [0.4, 0.5, 6, 4, 0.8]
    assert list(indicators(meters, generation, [0, 0], np.zeros(2)).values()) == [0.1, 0.125, 6, 4, None]
    assert list(indicators(meters[1:], generation[1:], [1, -5]).values()) == [0, None, 4, 0, 0.5]


@pytest.mark.parametrize("central", [False, True])
def test_a_result_gives_its_indicators(central, tmp_path):
    """The roof's surplus sets the price at 0.10, so the flat saves all that is saved."""
    agents = [{"id": "roof", "pv": [{"kw": [8, 0]}]}, {"id": "flat", "load": [{"kw": [2, 3]}]}]
    result = cleared(market(agents, 2, grid=RETAILER), tmp_path, central=central)
    assert [result.summary[key] for key in INDICATORS] == pytest.approx([0.4, 0.25, 3, 6, 0.5], abs=0.01)
