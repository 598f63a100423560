import random
from itertools import combinations

import pytest
from scenario_samples import market_data

from peerwatt.scenario._load import parse_scenario
from peerwatt.scenario._market.partners import links


def pairs(graph, *agents, nearest=1):
    """On a chain of buses 0 to 9, in which each line is longer than the one before."""
    network = {
        "slack": "0",
        "buses": [{"id": str(at), "kv": 1} for at in range(10)],
        "lines": [
            {"from_bus": str(at), "to_bus": str(at + 1), "r_ohm": at + 1, "x_ohm": 0} for at in range(9)
        ],
    }
    agents = [{"bus": at} | agent for at, agent in enumerate(agents)]
    data = market_data(*agents, market={"partners": graph, "nearest": nearest}, feeder={"network": network})
    found = links(parse_scenario(data))
    assert list(found) == [agent["id"] for agent in agents]
    assert all(one in found[other] and one != other for one in found for other in found[one])
    return {one + other for one in found for other in found[one] if one < other}


def test_nearest_links_stand_on_one_ends_pick():
    assert pairs("nearest", *({"id": name} for name in "abcd")) == {"ab", "bc", "cd"}
    assert pairs("nearest", *({"id": name} for name in "abc"), nearest=8) == {"ab", "ac", "bc"}


def test_nearest_passes_over_those_with_whom_no_trade_is_possible():
    roles = zip("abcd", ["producer", "producer", "consumer", "consumer"], strict=True)
    assert pairs("nearest", *({"id": name, "role": role} for name, role in roles)) == {"ac", "bc", "bd"}


def test_listed_links_need_one_list_and_no_objection():
    agents = [{"id": "a", "partners": ["b", "c"]}, {"id": "b"}, {"id": "c", "partners": []}, {"id": "d"}]
    assert pairs("listed", *agents) == {"ab"}
    assert pairs("all", *agents) == {"ab", "bd"}


@pytest.mark.parametrize("graph", ["all", "communities", "producers_consumers"])
@pytest.mark.parametrize("seed", range(5))
def test_links_match_the_rule_pair_by_pair(graph, seed):
    draw, names = random.Random(seed), "abcdefghij"
    roles = ["producer", "consumer"] + [None] * (graph != "producers_consumers")
    agents = [
        {
            "id": name,
            "role": draw.choice(roles),
            "community": draw.choice("xy"),
            "partners": draw.choice([None, draw.sample(names, 7)]),
        }
        for name in names
    ]
    assert pairs(graph, *agents) == {
        one["id"] + other["id"]
        for one, other in combinations(agents, 2)
        if one["id"] in (other["partners"] or names)
        and other["id"] in (one["partners"] or names)
        and not (one["role"] and one["role"] == other["role"])
        and (graph != "communities" or one["community"] == other["community"])
    }
