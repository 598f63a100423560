"""Forecasts from a series' own history, and a horizon that looks ahead."""

import numpy as np
import pytest
from pytest import approx
from sharing_samples import kw, write_street

import peerwatt


def street(folder, use, history, **reference):
    agents = [
        {"id": "home", "load": [kw("use", **reference)]},
        {"id": "roof", "pv": [kw("sun", **reference)]},
    ]
    columns = {"use": use, "sun": use, "told": np.full(len(use), 7)}
    return write_street(folder, columns, agents, history=history, intervals=2)


def demand(folder, settings=None, **more):
    return peerwatt.load(folder, settings, **more).agent[0].load[0].kw


def test_it_is_the_mean_of_the_days_that_have_arrived(tmp_path):
    folder = street(tmp_path, [3, 6, *[""] * 6, 7, 2, 50, 50], 6, forecast=True)
    assert demand(folder) == approx([5, 4])
    assert demand(folder, {"series.delay_hours": 0}) == approx([20, 58 / 3])
    assert demand(folder, {"series.delay_hours": 12}) == approx([20, 4])


def test_it_forgets_after_two_weeks(tmp_path):
    assert demand(street(tmp_path, [90, 90, *[1, 2] * 15], 16, forecast=True)) == approx([1, 2])


def test_with_no_history_the_remedy_is_named(tmp_path):
    with pytest.raises(peerwatt.InputError, match=r"no whole day of readings.*delay_hours"):
        demand(street(tmp_path, [1, 2, 3, 4], 1, forecast=True))


def test_an_outside_forecast_replaces_it(tmp_path):
    assert demand(street(tmp_path, [1, 2, 3, 4], 1, forecast={"series": "told"})) == (7, 7)


def test_errors_that_offset_each_other_need_no_hedge(tmp_path):
    folder, sharing = street(tmp_path, [1, 2, 3, 6, 0, 0], 3, forecast=True), {"sharing.key": "demand"}
    assert [agent.id for agent in peerwatt.load(folder, sharing).agent] == ["home", "roof"]
    scenario = peerwatt.load(folder, sharing | {"agent.roof.pv": []})
    assert scenario.sharing.error_kw == approx(np.std([[1, 2], [3, 6]], axis=0, ddof=1), rel=0.01)
    assert scenario.agent[-1].forecast_error[0].error_kw == scenario.sharing.error_kw


def test_households_keep_to_the_clock_and_plants_to_the_sun(tmp_path):
    """The table is in UTC, and both columns peak at noon by the clock of the day before it goes forward."""
    hours = np.arange(4 * 24)
    times = [f"2026-03-{26 + hour // 24}T{hour % 24:02}:00Z,{int(hour % 24 == 11)}" for hour in hours]
    (tmp_path / "t.csv").write_text("\n".join(["time,kw", *times]))
    own = [{"kw": {"series": "kw", "forecast": True}}]
    data = {
        "horizon": {"intervals": 24, "start": "2026-03-30 00:00", "timezone": "Europe/Berlin"},
        "series": {"file": "t.csv", "delay_hours": 23},
        "agent": [{"id": "home", "load": own, "pv": own}],
    }
    (home,) = peerwatt.build(data, tmp_path).agent
    assert (np.argmax(home.load[0].kw), np.argmax(home.pv[0].kw)) == (12, 13)


def test_the_look_ahead_reads_on_and_then_repeats_the_last_day(tmp_path):
    folder, ahead = (
        street(tmp_path, [1, 2, 3, 4, 5, 6], 0),
        {"horizon.intervals": 4, "horizon.fixed_intervals": 2},
    )
    assert [demand(folder, ahead, day=day) for day in range(3)] == [(1, 2, 3, 4), (3, 4, 5, 6), (5, 6, 5, 6)]
    assert demand(folder, ahead | {"agent.home.load.0.kw": [8, 9]}) == (8, 9, 8, 9)


@pytest.mark.parametrize(
    ("case", "fixed", "said"), [("street", 97, "more than intervals"), ("phases", 1, "only to the peer")]
)
def test_a_look_ahead_that_cannot_be(case, fixed, said):
    with pytest.raises(peerwatt.InputError, match=said):
        peerwatt.load(case, {"horizon.fixed_intervals": fixed})
