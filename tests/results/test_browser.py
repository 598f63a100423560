"""Both pages in headless Chromium. `opened` fails on any console error and any outside request."""

import threading

import microgrid_samples
import phase_samples
import pytest
from browser_pages import CHROMIUM, chromium, opened
from result_samples import AWKWARD_IDS, CONGESTED, TWO_AGENTS, market, start, street

import peerwatt
from peerwatt._report.serve import LiveServer

pytestmark = [pytest.mark.system, pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")]

MARKS = "plot => plot.querySelectorAll('.js-line[d*=M], .point, .hm image').length"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def plot(page, title):
    return page.locator(f'.plot[aria-label="{title}"]')


def assert_drawn(page, *titles):
    marks = {one.get_attribute("aria-label"): one.evaluate(MARKS) for one in page.locator(".plot").all()}
    assert marks.keys() >= set(titles)
    assert all(marks.values()), marks
    assert "cannot be drawn" not in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_market_s_report_is_drawn_and_answers_its_controls(browser, tmp_path):
    result = peerwatt.run(peerwatt.build(street(12)), out=tmp_path, simulate=True, faults=["loss:rate=0.05"])
    with opened(browser, peerwatt.report(result).as_uri()) as page:
        assert_drawn(page, "The feeder", "Who traded with whom", "Disagreement", "Trouble by participant")
        page.locator("input[type=range]").fill("3")
        drawn = plot(page, "The feeder").evaluate("plot => plot.data.at(-1).marker.color")
        stored = [row["voltage_pu"] for row in result.rows("network") if row["interval"] == 3]
        assert drawn == pytest.approx([value for value in stored if value], abs=1e-4)

        page.locator("select").select_option(label="5")
        drawn = plot(page, "One agent's schedule").evaluate(
            "plot => plot.data.find(t => t.name == 'net').y.slice(1, -1)"
        )
        assert drawn == pytest.approx(result.frame("schedule").query("agent == '5'").p_kw.tolist(), abs=0.01)

        page.get_by_role("button", name="Total", exact=True).click()
        dearest = max(result.rows("bills"), key=lambda row: row["total"])["agent"]
        assert page.locator('[data-keep="Bills"] td').first.inner_text() == dearest


def test_141_agents_are_drawn_also_when_the_run_failed(browser, tmp_path):
    scenario = peerwatt.build(street(141) | {"market": {"partners": "nearest", "max_rounds": 5}})
    result = peerwatt.run(scenario, out=tmp_path, simulate=True)
    with opened(browser, peerwatt.report(result).as_uri()) as page:
        assert_drawn(page, "The feeder", "Stationary distribution", "Everyone's net power")
        assert page.locator("option").count() == 141
        assert page.inner_text(".card.bad strong") == "Not converged"


def test_the_microgrid_scheme_is_drawn(browser, tmp_path):
    microgrids = peerwatt.run(microgrid_samples.town(), out=tmp_path / "microgrids", simulate=True)
    with opened(browser, peerwatt.report(microgrids).as_uri()) as page:
        assert_drawn(page, "Each party's dispatch", "Reserves", "Tie-line flows", "The feeder of north")


@pytest.mark.parametrize("forward, signals", [(False, "Transactive signals"), (True, "Forward signals")])
def test_phase_balancing_draws_the_signals_that_it_used(browser, tmp_path, forward, signals):
    case = phase_samples.random_microgrid(0)
    case["balancing"] = case.get("balancing", {}) | {"forward": forward}
    result = peerwatt.run(peerwatt.build(case), out=tmp_path, simulate=True)
    with opened(browser, peerwatt.report(result).as_uri()) as page:
        assert_drawn(page, "Before balancing", "After balancing", signals, "Each resource's share")
        assert ("asked for no correction" in page.inner_text("main")) == forward


def test_ids_stay_plain_text_also_on_a_narrow_screen(browser, tmp_path):
    result = peerwatt.run(peerwatt.build(market(AWKWARD_IDS)), out=tmp_path, simulate=True)
    with opened(browser, peerwatt.report(result).as_uri(), width=700) as page:
        assert_drawn(page, "Who traded with whom")
        assert page.evaluate("window.hacked") is None
        assert page.locator("#page img, #page script, .plot text a").count() == 0
        assert set(plot(page, "Everyone's net power").locator(".ytick").all_text_contents()) >= set(
            AWKWARD_IDS
        )
        assert page.locator("option").all_text_contents() == list(AWKWARD_IDS)


def test_two_runs_share_their_axes(browser, tmp_path):
    results = [
        peerwatt.run(peerwatt.load(CONGESTED, {"feeder.manager": on}), out=tmp_path / str(on), simulate=True)
        for on in (True, False)
    ]
    with opened(browser, peerwatt.report(*results).as_uri()) as page:
        assert_drawn(page, "A: The feeder", "B: The feeder")
        a, b = (
            plot(page, f"{side}: Power traded").evaluate("plot => plot.layout.yaxis.range") for side in "AB"
        )
        assert a == b


def test_the_live_view_follows_a_run_without_a_reload(browser, tmp_path):
    folder = tmp_path / "later"
    with LiveServer(folder, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            with opened(browser, server.url) as page:
                assert "Not begun" in page.inner_text(".cards")
                stuck = ("--fault", "partition:agents=buyer,round=5,seconds=600")
                with start(
                    "run", TWO_AGENTS, "--out", folder, "--set", "runtime.patience_s=600", *stuck
                ) as run:
                    try:
                        page.get_by_text("Waiting for").wait_for()
                        plot(page, "Disagreement").locator(".js-line").first.wait_for(state="attached")
                    finally:
                        run.terminate()
                        run.communicate(timeout=60)
                page.locator(".card", has_text="Interrupted").wait_for()
                page.get_by_text("Open the full report").click()
                page.wait_for_selector("body[data-drawn]:not([data-live])")
                assert_drawn(page, "Disagreement")
        finally:
            server.shutdown()
