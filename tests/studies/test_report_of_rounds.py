"""The report's charts of a trace, of an honest run's distribution and of the proof."""

import json
from itertools import pairwise

import pytest
from browser_pages import CHROMIUM, chromium, opened
from result_samples import AWKWARD_IDS, CONGESTED, market

import peerwatt
from peerwatt._report.single import result_page
from peerwatt.outcome._stored import open_result

TICKS = "plot => [...plot.querySelectorAll('.ytick text')].map(one => one.getBoundingClientRect().toJSON())"


def charts(result):
    return {block.title: block for part in result_page(open_result(result)).sections for block in part.blocks}


def test_a_trace_is_drawn_up_to_the_answer_on_paper(tmp_path):
    """The line carries 30 kW, at which the market costs −4.2."""
    drawn = charts(peerwatt.run(CONGESTED, out=tmp_path, simulate=True, trace=True))
    trade = drawn["A trade by round"].views
    assert trade.labels == ["seller to buyer, interval 0"]
    assert trade.traces[0][0]["y"][-1] == pytest.approx(30, rel=0.01) != trade.traces[0][0]["y"][0]
    assert drawn["Cost by round"].traces[0]["y"][-1] == pytest.approx(-4.2, rel=0.01)
    ends = {trace["name"]: trace["y"][-1] for trace in drawn["Net power by round"].traces}
    assert ends == pytest.approx({"seller": 30, "buyer": -30}, rel=0.01)
    price, *marginals = (trace["y"][-1] for trace in drawn["Its price by round"].views.traces[0])
    assert marginals == pytest.approx([price, price], rel=0.01)


@pytest.mark.system
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_in_a_browser_the_distribution_is_lines_and_no_labels_overlap(tmp_path):
    result = peerwatt.run(peerwatt.build(market(AWKWARD_IDS)), out=tmp_path, simulate=True, trace=True)
    events = [event for event in result.events() if "proven_gap" not in event]
    events += [{"event": "proof", "round": at, "proven_gap": gap} for at, gap in ((2, 0.02), (9, 0.0009))]
    (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    with chromium() as browser, opened(browser, peerwatt.report(result).as_uri()) as page:
        boxes = sorted(page.locator('.plot[aria-label="Proof"]').evaluate(TICKS), key=lambda box: box["top"])
        assert len(boxes) >= 4
        assert all(upper["bottom"] <= lower["top"] for upper, lower in pairwise(boxes))
        even = page.locator('.plot[aria-label="Stationary distribution"]')
        assert even.locator(".scatterlayer .js-line").count() == 5 and not even.locator(".hm").count()
        assert page.locator('.plot[aria-label="A trade by round"] .js-line').count() == 1
        assert page.evaluate("window.hacked") is None
