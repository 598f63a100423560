"""Both sides' pages, served by the real commands, and the files that start those with the machine."""

import os
import shutil

import pytest
from browser_pages import CHROMIUM, chromium, opened
from deployed_runs import ROOT, peerwatt, shell, until
from service_runs import BATTERY, Lane, Services, at, day_of_readings, fetch, health

from peerwatt.community._service.host import roster
from peerwatt.community._service.member.plan import Plan

ID = "<b>ann & {{co}}"
TIMED = 'steering = true\nstale_minutes = 90\ninput.meter = { time = "time" }\n'


@pytest.fixture
def lived(tmp_path, monkeypatch):
    """A day has been billed, and Ann has a plan for the next."""
    with Lane(tmp_path, monkeypatch, "2026-06-01 12:00") as lane:
        ann, bob = lane.admit(ID, BATTERY, TIMED, name="ann"), lane.admit("bob", home=TIMED)
        lane.pass_to("2026-06-03 00:30")
        for side, kw in ((ann, [0] * 10 + [-3] * 4 + [0] * 10), (bob, [2] * 24)):
            side.send("in/meter", day_of_readings("2026-06-02", kw))
            side.report()
        lane.bill()
        ann.send("in/battery_0_soc", 50)
        span = {
            "day": "2026-06-03",
            "offset": 0,
            "count": 24,
            "start": at("2026-06-03"),
            "end": at("2026-06-04"),
        }
        plan = Plan(
            **span, set_points={"battery_0": {"p_kw": [1.0] * 12 + [-2.0] * 12}}, meter_kw=[-0.5] * 24
        )
        ann.history.put("plan", plan.period.key, plan.plain(), at=plan.start)
        yield lane, ann.folder


@pytest.fixture
def served(lived, tmp_path):
    lane, ann = lived
    with Services(tmp_path) as services:
        services.start("host", lane.host, "--serve")
        services.start("join", ann, "--serve")
        until(lambda: health(ann).get("mode") == "market")
        yield lane.host, ann
    assert "Traceback" not in services.logs()


@pytest.mark.slow
def test_a_change_takes_the_token_and_nothing_but_the_pages_is_served(served):
    host, ann = served
    until(lambda: fetch(host, "health")[0] == fetch(ann, "health")[0] == 200)
    assert all((side / "pages.url").read_text().startswith("http://127.0.0.1:") for side in served)
    for token in ("", "wrong", (host / "token").read_text()):
        assert fetch(ann, "change", {"steering": "off", "token": token})[0] == 403
    assert health(ann)["steering"] == "ON"
    assert fetch(ann, "change", {"steering": "off", "token": (ann / "token").read_text()})[0] == 200
    until(lambda: health(ann)["why"] == "steering is switched off")
    assert fetch(host, "2026-06/statements.csv")[0] == 200
    assert fetch(host, "token")[0] == fetch(host, "2026-06/../../secret.key")[0] == 404
    assert fetch(ann, headers={"Host": "elsewhere.example"})[0] == 403
    assert peerwatt("join", ann, "--serve") == 2


@pytest.mark.system
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_pages_fit_a_phone_and_the_owner_has_a_say(served):
    host, ann = served
    roster.propose(host, ["sharing.price=0.25"])
    until(lambda: "I consent" in fetch(ann)[1])
    with chromium() as browser:
        with opened(browser, (ann / "pages.url").read_text().strip(), width=375) as page:
            assert page.inner_text("h1") == ID
            assert "battery_0 draws -1.0 kW" in page.inner_text("body").replace("\N{MINUS SIGN}", "-")
            assert "0.80 EUR" in page.inner_text("body")
            assert page.locator(".plot .js-line").count() >= 3
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            for button in ("I consent", "Override"):
                page.fill("[name=token]", (ann / "token").read_text().strip())
                with page.expect_navigation():
                    page.get_by_role("button", name=button, exact=True).click()
            page.get_by_text("battery_0 draws 0.0 kW").wait_for()
        with opened(browser, (host / "pages.url").read_text().strip(), width=375) as page:
            page.get_by_text("Waiting for the consent of bob.").wait_for()
            assert all(words in page.inner_text("body") for words in (ID, "1 of 2", "Not heard: bob", "idle"))
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_takes_the_unit_of_a_folder_with_an_awkward_name(lane):
    folder = lane.admit("ann", name='my "50%" $home').folder
    assert peerwatt("unit", folder) == 0
    (unit,) = folder.glob("unit/*.service")
    shutil.copy(unit, copy := lane.folder / unit.name)
    assert shell("systemd-analyze", "verify", copy) == ""
    assert 'my \\"50%%\\" $$home" "--serve"' in unit.read_text()


@pytest.mark.system
@pytest.mark.skipif("PEERWATT_BASE" not in os.environ, reason="PEERWATT_BASE names no base image")
def test_both_sides_run_from_their_compose_files(tmp_path, monkeypatch, request):
    with Lane(tmp_path, monkeypatch, "2026-06-01 12:00") as lane:
        sides = lane.host, lane.admit("ann").folder
    monkeypatch.setenv("PEERWATT_IMAGE", name := f"peerwatt-test-service-{os.getpid()}")
    request.addfinalizer(lambda: shell("docker", "image", "rm", name))
    for side in sides:
        assert peerwatt("unit", side) == 0
        if (ROOT / "wheels").is_dir():
            shutil.copytree(ROOT / "wheels", side / "unit/image/wheels")
        compose = "docker-compose", "-p", f"{name}-{side.name}", "-f", side / "unit/docker-compose.yml"
        request.addfinalizer(lambda compose=compose: shell(*compose, "down"))
        shell(*compose, "up", "-d", timeout=3000)
    until(lambda: health(sides[0]).get("present") == ["ann"] and health(sides[1]).get("ok"))
    container = shell(*compose, "ps", "--quiet").strip()
    check = shell("docker", "inspect", "--format", "{{index .Config.Healthcheck.Test 3}}", container)
    shell("docker", "exec", container, "python", "-c", check)
    shell("docker", "exec", container, "python", "-c", "import paho.mqtt.client")
