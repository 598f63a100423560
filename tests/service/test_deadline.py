"""A market that runs out of time closes on what it has proven, or fails by name."""

import numpy as np
import pytest
from deployed_runs import peerwatt, until
from service_runs import BATTERY, Lane, Services, at, health

from peerwatt.community._service.host import roster

pytestmark = pytest.mark.slow
KEY, HOURS = "2026-06-01T2200Z", np.arange(at("2026-05-30"), at("2026-06-01 23:00"), 3600)


@pytest.fixture
def held(tmp_path, monkeypatch, request):
    """Ann has a roof and a battery, and Bob only a meter. Their market for June 2 has been called."""
    settings, faults = request.param
    with Lane(tmp_path, monkeypatch, "2026-06-01 23:51", settings) as lane, Services(tmp_path) as services:
        roster.add_meter(lane.host, "bob", ["absent_kw=1"])
        ann = lane.admit("ann", BATTERY, "steering = true\nstale_minutes = 60")
        ann.history.record("meter", HOURS, np.where(abs(np.arange(len(HOURS)) % 24 - 12) < 3, 4.0, -0.3))
        ann.history.record("in/battery_0_kw", HOURS, 0 * HOURS)
        ann.send("in/meter", 0.3)
        ann.send("in/battery_0_soc", 50)
        services.start("join", ann.folder, "--serve", *faults)
        until(lambda: health(ann.folder).get("mode"))
        services.start("host", lane.host, "--serve")
        until(lambda: lane.history.get("call", KEY))
        yield lane, ann
    assert "Traceback" not in services.logs()


@pytest.mark.parametrize("held", [(["market.gap=1e-9", "market.deadline_round=30"], [])], indirect=True)
def test_it_closes_on_what_is_proven(held):
    lane, ann = held
    plan, outcome = until(lambda: ann.history.get("plan", KEY)), lane.history.get("outcome", KEY)
    assert (outcome["status"], outcome["reason"], plan["status"]) == (
        "cleared",
        "its deadline was near",
        "converged",
    )
    assert outcome["proven_gap"] > 1e-9
    assert all(0.10 - 1e-3 < price < 0.30 + 1e-3 for price in outcome["price"])
    assert (
        peerwatt("verify", lane.host / "markets" / KEY)
        == peerwatt("verify", ann.folder / "markets" / KEY)
        == 0
    )


@pytest.mark.parametrize("held", [([], ["--fault", "delay:ms=3000"])], indirect=True)
def test_one_that_has_not_closed_fails_by_name_and_the_home_looks_after_itself(held):
    lane, ann = held
    until(lambda: any(ann.folder.glob("markets/*/participants/*/admission.json")))
    lane.clock.go("2026-06-02 00:00:01")
    outcome = until(lambda: lane.history.get("outcome", KEY))
    assert (outcome["status"], outcome["reason"][:26]) == ("failed", "its deadline came in round")
    until(lambda: "its deadline came" in health(ann.folder)["why"])
    assert ann.told("battery_0/setpoint")["kw"] is None
