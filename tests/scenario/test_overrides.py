import pytest
from scenario_samples import market_data, only_problem

from peerwatt.scenario._cases import FEEDERS
from peerwatt.scenario._load import parse_scenario


def changed(*overrides):
    agents = [{"id": 1, "pv": [{"kw": 1}, {"kw": 2}]}, {"id": 0}, {"id": "a.b=c"}]
    return parse_scenario(
        market_data(*agents, grid={"buy_price": [3, 3], "sell_price": 0}), overrides=overrides
    )


def test_values_are_toml_or_bare_text():
    scenario = changed("market.max_rounds = 50", "market.algorithm=admm", "grid.buy_price.1=4", "name=a=b c")
    assert (scenario.market.max_rounds, scenario.market.algorithm, scenario.name) == (50, "admm", "a=b c")
    assert scenario.grid.buy_price == (3, 4)


def test_agents_go_by_id_and_later_settings_win():
    scenario = changed(
        "agent.*.reliability_weight=2", "agent.0.reliability_weight=3", 'agent."a.b=c".role=consumer'
    )
    assert [(agent.reliability_weight, agent.role) for agent in scenario.agent] == [
        (2, None),
        (3, None),
        (2, "consumer"),
    ]


def test_a_star_passes_over_those_without_the_device():
    scenario = changed("agent.*.pv.1.curtailable=false")
    assert [[pv.curtailable for pv in agent.pv] for agent in scenario.agent] == [[True, False], [], []]


def test_entries_can_be_added_and_removed():
    scenario = changed("agent.0.load.0.kw=[1, 2]", "agent.1.pv.0=null", "grid=null")
    assert (scenario.agent[1].load[0].kw, [pv.kw for pv in scenario.agent[0].pv], scenario.grid) == (
        (1, 2),
        [2],
        None,
    )


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("market.max_round=5", 'Did you mean "max_rounds"'),
        ("markt.max_rounds=5", 'Did you mean "market"'),
        ("market.max_rounds=many", 'a whole number, not "many"'),
        ("agent.2.bus=1", 'nothing has the id "2"'),
        ("agent.1.pv.kw=1", "position"),
        ("agent.1.pv.3.kw=1", "no entry 3"),
        ("agent.*.wind.*.kw=1", "matches nothing"),
        ("grid.sell_price.scale=2", "cannot reach into 0"),
        ("market..nearest=2", "not KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_blamed_on_the_option(override, words):
    assert (message := only_problem(changed, override)).startswith("--set: ")
    assert words in message


def network(**keys):
    feeder = {"path": str(FEEDERS / "baran33"), **keys}
    return parse_scenario(market_data({"id": "a", "bus": 2}, feeder=feeder)).feeder.network


def test_one_line_is_changed_from_either_end():
    lines = network(
        rating_a=200, line=[{"from_bus": 3, "to_bus": 2, "rating_a": 90, "failures_per_year": 4}]
    ).lines
    assert [(line.rating_a, line.failures_per_year) for line in lines[:3]] == [
        (200, None),
        (90, 4),
        (200, None),
    ]


def test_switching():
    opened = {"from_bus": 7, "to_bus": 8, "closed": False}
    assert len(network(close_ties=True).closed_lines) == 37
    assert network(line=[opened, {"from_bus": 21, "to_bus": 8, "closed": True}]).is_radial
    assert "feeder.line: no closed line leads from the slack to 11 buses" in only_problem(
        network, line=[opened]
    )
    assert 'feeder.line.0: no line joins "7" and "9"' in only_problem(network, line=[opened | {"to_bus": 9}])
