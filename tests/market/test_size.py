"""Markets that are too large are refused at once, with the true limit."""

import re

import pytest
from model_samples import chain, market

import peerwatt
from peerwatt._cli import main
from peerwatt.scenario._market.partners import links
from peerwatt.scenario._market.size import least_link_ends
from peerwatt.scenario._store import save_scenario


def long_day(intervals):
    agents = [{"id": "p", "bus": "1", "pv": [{"kw": 2}]}, {"id": "l", "bus": "1", "load": [{"kw": 1}]}]
    return market(agents, intervals, feeder={"network": chain(2)}, market={"max_rounds": 1})


@pytest.mark.slow
def test_check_names_the_most_intervals_that_fit_in_a_frame(tmp_path, capsys):
    save_scenario(long_day(21_900), tmp_path / "long")
    assert main(["check", str(tmp_path / "long")]) == 2
    most = int(
        re.search(r"horizon.intervals.* room for ([\d,]+)", capsys.readouterr().err)[1].replace(",", "")
    )
    result = peerwatt.run(long_day(most), out=tmp_path / "out", simulate=True)
    assert most > 21_700 and not any(one["error"] for one in result.summary["participants"])


def test_five_thousand_who_all_trade_are_refused_before_any_link_is_built(tmp_path):
    crowd = market([{"id": str(number)} for number in range(5000)], 24)
    with pytest.raises(peerwatt.InputError, match=r"market\.partners.* 12,497,500 links"):
        peerwatt.run(crowd, out=tmp_path / "out")


@pytest.mark.parametrize("graph", ["all", "communities"])
def test_links_are_counted_without_building_them(graph):
    roles = [None, "producer", "producer", "consumer", None, "consumer", "consumer"]
    agents = [{"id": str(at), "role": role, "community": "ab"[at % 2]} for at, role in enumerate(roles)]
    scenario = market(agents, market={"partners": graph})
    assert least_link_ends(scenario) == sum(map(len, links(scenario).values()))
