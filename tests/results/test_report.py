"""What the pages say. How they are drawn is tested in a browser, in `test_browser.py`."""

import html
import itertools
import json
import random
import re
import shutil

import microgrid_samples
import numpy as np
import phase_samples
import pytest
from result_samples import AWKWARD_IDS, CONGESTED, answer, market

import peerwatt
from peerwatt._report.charts import interval_axis
from peerwatt._report.compare import comparison_page
from peerwatt._report.detection import detection
from peerwatt._report.evidence import sentences
from peerwatt._report.feeder import positions
from peerwatt._report.numbers import amount
from peerwatt._report.rounds import History
from peerwatt._report.single import result_page
from peerwatt.outcome._stored import open_result


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    return peerwatt.run(CONGESTED, out=tmp_path_factory.mktemp("managed"), simulate=True)


@pytest.fixture(scope="module")
def unmanaged(tmp_path_factory):
    scenario = peerwatt.load(CONGESTED, {"feeder.manager": False})
    return peerwatt.run(scenario, out=tmp_path_factory.mktemp("unmanaged"), simulate=True)


def by_title(page):
    return {block.title: block for section in page.sections for block in section.blocks}


def series(chart):
    return {trace["name"]: trace["y"] for trace in chart.traces}


def test_it_opens_with_the_answers(managed, unmanaged):
    held, broken = (result_page(open_result(result)).answers[0].cards for result in (managed, unmanaged))
    assert [held[at].answer for at in (0, 2, 3)] == ["Cleared", "Held", "Nobody"]
    assert (broken[2].answer, broken[2].tone) == ("Broken", "bad")


def test_the_diagram_marks_the_overloaded_line_only_where_it_is(managed, unmanaged):
    def overloaded(result):
        chart = by_title(result_page(open_result(result)))["The feeder"]
        at = [trace.get("name") for trace in chart.traces].index("overloaded")
        return any(x is not None for x in chart.views.traces[chart.views.start][at]["x"])

    assert (overloaded(managed), overloaded(unmanaged)) == (False, True)


def test_the_charts_hold_the_figures_worked_out_on_paper(tmp_path):
    """The generator's marginal cost, 0.12 + 0.004 kW, sets the price, and it serves all but the loner."""
    data = market(["mill", "a", "b", "loner"])
    data["horizon"]["minutes"] = 30
    data["agent"][3]["partners"] = []
    result = peerwatt.run(peerwatt.build(data), out=tmp_path, simulate=True)
    charts = by_title(result_page(open_result(result)))
    power = series(charts["Power traded"])
    assert power["between peers"] == pytest.approx([3, 6, 2], abs=0.01)
    assert power["from the retailer"] == pytest.approx([3, 6, 1], abs=0.01)
    prices = series(charts["Prices against the tariff"])
    assert prices["peers' mean"] == pytest.approx([0.132, 0.144, 0.128], abs=1e-3)
    [matrix] = charts["Who traded with whom"].traces
    assert (matrix["y"], matrix["x"]) == (["mill"], ["a", "b"])
    assert np.sum(matrix["z"]) == pytest.approx(5.5, abs=0.01)
    for chart in charts.values():
        if chart.kind == "chart" and chart.layout["yaxis"].get("type") != "category":
            assert re.search(r"\(.+\)", chart.layout["yaxis"]["title"]["text"]), chart.title


def test_the_proven_gap_is_shown_at_the_top_and_by_round(managed):
    page = result_page(open_result(managed))
    assert re.search(r"proven within 0\.\d+ % of the optimum", page.answers[0].cards[0].detail)
    [trace] = by_title(page)["Proof"].traces
    assert trace["y"][-1] == pytest.approx(100 * managed.summary["proven_gap"], rel=1e-2)


def test_the_card_on_limits_says_how_often_reserves_fall_short(tmp_path):
    """It buys 30 kW of reserve, and the unseen days are 100 kW off."""
    risk = {"demand_errors": [[[10], [20], [100], [30], [40], [100]]]}
    farm = microgrid_samples.microgrid(
        "farm", generator=[microgrid_samples.unit(reserve_up_price=0.3)], risk=risk
    )
    scenario = microgrid_samples.scenario([farm], price=(0.2,), cascade={"draws": 50})
    card = result_page(open_result(peerwatt.run(scenario, out=tmp_path, simulate=True))).answers[0].cards[2]
    assert (card.answer, card.tone) == ("Held on the forecast", "warn")
    assert "0 are insecure. Reserves fall short in 50, by 70" in card.detail


def test_a_microgrid_s_dispatch_and_tie_line(tmp_path):
    """At the retailer's price its generator covers half of its 100 kW."""
    scenario = microgrid_samples.scenario([microgrid_samples.microgrid("farm")])
    page = result_page(open_result(peerwatt.run(scenario, out=tmp_path, simulate=True)))
    assert page.answers[0].cards[2].answer == "Held"
    views = by_title(page)["Each party's dispatch"].views
    drawn = {trace["name"]: trace["y"][0] for trace in views.traces[views.labels.index("farm")]}
    assert drawn == pytest.approx({"generators": 50, "tie-lines": 50, "demand": 100}, abs=1)
    assert series(by_title(page)["Tie-line flows"])["operator → farm"] == pytest.approx([50, 50], abs=1)


def test_phases_that_cannot_be_balanced_are_still_shown(tmp_path):
    agents = [
        {"id": phase, "phase": phase, "load": [{"kw": kw}]} for phase, kw in {"a": 9, "b": 3, "c": 3}.items()
    ]
    result = peerwatt.run(peerwatt.build(phase_samples.microgrid(agents)), out=tmp_path, simulate=True)
    page = result_page(open_result(result))
    assert [card.answer for card in page.answers[0].cards[::2]] == ["Not converged", "Not in 1 interval"]
    assert series(by_title(page)["After balancing"]) == {"phase a": [9], "phase b": [3], "phase c": [3]}


def test_two_runs_are_paired_and_their_difference_is_named(managed, unmanaged, capfd):
    page = comparison_page(open_result(managed), open_result(unmanaged))
    blocks = by_title(page)
    assert blocks["What was set differently"].rows == [("feeder.manager", "true", "false")]
    cost = blocks["Key figures"].rows[0]
    assert cost[3].value == pytest.approx(unmanaged.summary["total_cost"] - managed.summary["total_cost"])
    assert (blocks["A: Network prices"].kind, blocks["B: Network prices"].kind) == ("chart", "remark")
    status, printed = answer(capfd, "report", managed.folder, unmanaged.folder)
    assert (status, printed["report"]) == (0, str(managed.folder / "comparison.html"))


def test_a_failed_run_claims_no_saving_and_no_limits(tmp_path):
    result = peerwatt.run(peerwatt.load(CONGESTED, {"market.max_rounds": 3}), out=tmp_path, simulate=True)
    [top] = result_page(open_result(result)).answers
    assert [card.answer for card in top.cards[:3]] == ["Not converged", "–", "–"]
    assert "good" not in [card.tone for card in top.cards]
    assert result.summary["reason"].rstrip(".") in top.notes[0]


def test_a_damaged_table_costs_only_its_section(managed, tmp_path):
    folder = shutil.copytree(managed.folder, tmp_path / "copy")
    (folder / "network.csv").unlink()
    text = peerwatt.report(folder).read_text()
    assert "network.csv: is missing" in text
    assert "Who traded with whom" in text


def test_a_report_never_replaces_another_kind_of_file(managed):
    with pytest.raises(peerwatt.InputError, match="html"):
        peerwatt.report(managed, out=managed.folder / "bills.csv")


def test_ids_are_escaped_in_the_page_and_in_its_data(tmp_path):
    data = market(AWKWARD_IDS) | {"name": "</title><b>", "currency": "<i>"}
    text = peerwatt.report(peerwatt.run(peerwatt.build(data), out=tmp_path, simulate=True)).read_text()
    body, _, rest = text.partition('<script type="application/json" id="charts">')
    assert not re.search("<script|<img|<b>|<i>", body)
    assert all(id in html.unescape(body) for id in AWKWARD_IDS)
    data = rest.partition("</script>")[0]
    assert "<" not in data
    assert json.loads(data)


def test_detection_shows_the_widest_spread_of_each_round_and_each_decision_once():
    decision = {"event": "decision", "round": 2, "action": "cut", "parties": ["4", "8"], "reason": "why"}
    events = [
        {
            "event": "suspicion",
            "round": 1,
            "distribution": {"4": 0.5, "8": 0.5},
            "spread": 0,
            "threshold": 0.1,
        },
        {
            "event": "suspicion",
            "round": 2,
            "distribution": {"4": 0.9, "8": 0.1},
            "spread": 0.4,
            "threshold": 0.1,
        },
        {
            "event": "suspicion",
            "round": 2,
            "distribution": {"4": 0.6, "8": 0.4},
            "spread": 0.1,
            "threshold": 0.1,
        },
        *[decision | {"evidence": {"offers": [{"kw": 1.5}]}}] * 2,
    ]
    history = History(events)
    listing, spread, distribution = detection(history, history.decisions)
    [row] = listing.rows
    assert (row[1:4], row[4].lines) == (("cut", "4, 8", "why"), ["The kw was 1.500."])
    assert series(spread) == {"spread": [0, 0.4], "threshold": [0.1, 0.1]}
    assert series(distribution) == {"agent 4": [50, 90], "agent 8": [50, 10]}
    assert [trace["name"] for trace in distribution.traces if trace["showlegend"]] == ["agent 4"]


@pytest.mark.parametrize("seed", range(10))
def test_no_two_lines_of_a_radial_feeder_cross(seed):
    draw = random.Random(seed)
    lines = [(str(draw.randrange(max(0, bus - 8), bus)), str(bus)) for bus in range(1, 80)]
    at = positions("0", [str(bus) for bus in range(80)], [draw.sample(line, 2) for line in lines])
    assert len(set(at.values())) == 80
    assert all(at[end][0] == at[start][0] + 1 for start, end in lines)
    for (a, b), (c, d) in itertools.combinations([(at[start], at[end]) for start, end in lines], 2):
        assert a[0] != c[0] or (a[1] - c[1]) * (b[1] - d[1]) >= 0


def test_numbers_read_well():
    values = [1234567.8, -0.012345, 3e-7, 0.0, 12, None, float("nan")]
    assert list(map(amount, values)) == ["1,234,568", "−0.01235", "3.0e−07", "0", "12", "–", "–"]
    assert amount(-0.001, 2) == "0.00"


@pytest.mark.parametrize(
    ("evidence", "said"),
    [
        (
            {"rounds": [{"round": 10, "offers": 2, "odd_ones_to": ["8"]}]},
            "In round 10, it made 2 different offers, and the odd one went to 8.",
        ),
        ({"seen_by": {"ann": {"round": 3, "kw": None}}}, "In round 3, ann saw it."),
        ({"cause": "silent"}, "The link was lost as silent."),
    ],
)
def test_evidence_is_told_in_sentences(evidence, said):
    assert list(sentences(evidence)) == [said]


def test_with_a_start_the_time_axis_shows_the_local_clock():
    night = peerwatt.Horizon(intervals=4, start="2024-03-31 00:00", timezone="Europe/Berlin")
    assert list(interval_axis(night)["labelalias"].values()) == ["00:00", "01:00", "03:00", "04:00"]
    assert "labelalias" not in interval_axis(peerwatt.Horizon(intervals=4))
