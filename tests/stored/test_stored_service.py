"""A service's history opens, whole. `service/v1` is from two rehearsed days; change nothing in it."""

import shutil
from datetime import date
from pathlib import Path

import pytest
from deployed_runs import peerwatt
from service_runs import FastClock

from peerwatt.community._service.history import History
from peerwatt.community._service.host import billing
from peerwatt.community._service.member.accounts import claim
from peerwatt.community._service.member.owner import Owner
from peerwatt.community._service.member.plan import Plan
from peerwatt.community._service.notices import Call, Decision


@pytest.fixture(params=sorted(Path(__file__).parent.glob("service/v*")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    FastClock(tmp_path, monkeypatch, "2026-03-30 06:00")
    return shutil.copytree(request.param, tmp_path / "copy")


def test_a_hosts_history_gives_the_same_bills_again(stored):
    assert peerwatt("check", stored / "host") == 0
    with History(stored / "host") as history:
        before = history.get("month", "2026-03")["statements"]
        history.drop("month", "2026-03")
        billing.run(stored / "host")
        after = history.get("month", "2026-03")["statements"]
        assert [Decision.model_validate(one.body).status for one in history.every("outcome")][:4] == [
            "cleared"
        ] * 4
        assert all(Call.model_validate(one.body).entered for one in history.every("call"))
    assert [(one["agent"], one["to_pay"]) for one in after] == [
        (one["agent"], one["to_pay"]) for one in before
    ]
    assert all(one["to_pay"] for one in after)


def test_a_members_history_gives_its_plans_its_consent_and_the_same_claims(stored):
    assert peerwatt("check", stored / "ann") == 0
    with History(stored / "ann") as history:
        owner = Owner(stored / "ann", history, history.latest("plan")[0].at)
        assert owner.on(date(2026, 3, 29)).horizon.period == 23
        assert all(Plan.model_validate(one.body).at("battery_0", one.at) for one in history.every("plan"))
        claims = [row[:3] for row in history.readings_after(0, ["claim"], 9)]
        history.record("claim", [start for _, start, _ in claims], [99.0] * len(claims))
        claim(owner, history, date(2026, 3, 30))
        assert sorted(row[:3] for row in history.readings_after(0, ["claim"], 9)) == sorted(claims) != []
