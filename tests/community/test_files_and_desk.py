"""The three kinds of file, each checked alone, and the host's desk without sockets."""

import shutil
from datetime import UTC, datetime

import pytest
from community_runs import split, village
from deployed_runs import peerwatt as command

import peerwatt
from peerwatt.community._files import sides
from peerwatt.community._files.market import PRIVATE_KEYS, PUBLIC_KEYS, differing_keys, digest
from peerwatt.community._meeting.desk import Desk, Stragglers
from peerwatt.community._meeting.host import seconds_to_close
from peerwatt.community._results.papers import Admission
from peerwatt.deploy._files import read_identity
from peerwatt.devices._kinds import KINDS
from peerwatt.protocol._setup import Patience
from peerwatt.scenario._market.scales import power_scale
from peerwatt.scenario._market.schema import Agent


@pytest.fixture
def files(tmp_path):
    return split(village(tmp_path), tmp_path / "files")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def test_every_key_of_an_agent_is_either_public_or_private():
    assert sorted(["id", "trader", *PUBLIC_KEYS, *PRIVATE_KEYS]) == sorted(Agent.model_fields)


@pytest.mark.parametrize("case", ["street", "ullah15", "meshed33", "tests/examples/two-agents"])
def test_split_loses_nothing_and_each_side_checks_alone(case, tmp_path):
    folder, whole = split(case, tmp_path / "files"), peerwatt.load(case)
    assert sides.load_host(folder / "host").feeder == whole.feeder
    for agent in whole.agent[:3]:
        alone = shutil.copytree(folder / "agents" / agent.id, tmp_path / agent.id)
        (own,) = sides.load_owner(alone).agent
        assert own.model_copy(update={"connection_kw": None, "partners": agent.partners}) == agent
        assert command("check", alone) == 0
    assert command("check", folder / "host") == command("check", folder / "market.toml") == 0
    assert not any(f"{kind} =" in (folder / "market.toml").read_text() for kind in KINDS)
    assert command("run", folder / "market.toml") == command("split", case, folder) == 2


def test_the_scales_come_from_the_market_file(files):
    edit(files / "agents/bob/agent.toml", "16.0", "1.0")
    assert power_scale(sides.load_owner(files / "agents/bob")) == 30


@pytest.mark.parametrize(
    ("home", "file", "old", "new", "said"),
    [
        ("agents/bob", "agent.toml", 'id = "bob"', 'id = "rob"', 'lists no member "rob". Did you mean "bob"'),
        ("agents/bob", "agent.toml", 'id = "bob"', 'id = "bob"\nbus = "2"', "agent.bus: is public"),
        ("agents/bob", "agent.toml", "[[agent]]", "[grid]\n[[agent]]", "grid: does not belong here"),
        (
            "agents/bob",
            "agent.toml",
            "wear_cost",
            "wear",
            "agent.toml: agent.bob.battery.0.wear: unknown key",
        ),
        ("agents/bob", "agent.toml", "16.0", "26.0", "connection_kw: is 20, but its devices need 23"),
        ("agents/bob", "agent.toml", "format_version = 1", "format_version = 2", "Upgrade peerwatt"),
        (
            "agents/bob",
            "market.toml",
            "own_tariffs = true",
            "own_tariffs = false",
            "agent.buy_price: is given",
        ),
        ("agents/bob", "market.toml", "absent_kw = 9.0", "peak_price = 1", "is private"),
        ("agents/bob", "market.toml", "absent_kw = 9.0", "absent_kw = 90", "is more than connection_kw"),
        ("agents/bob", "market.toml", 'host_key = "', 'host_key = "0', "not an Ed25519 public key"),
        ("host", "market.toml", "127.0.0.1:", "127.0.0.1 ", "is no address"),
        ("host", "market.toml", "closes_after_s = 600", 'closes_at = "noon"', "is no time of day"),
        ("host", "market.toml", 'bus = "2"', 'bus = "7"', 'the feeder has no bus "7"'),
    ],
)
def test_a_fault_is_named(files, home, file, old, new, said, capsys):
    edit(files / home / file, old, new)
    assert command("check", files / home) == 2
    assert said in capsys.readouterr().err


def test_another_key_is_named(files, capsys):
    shutil.copy(files / "agents/ann/secret.key", files / "agents/bob")
    assert command("join", files / "agents/bob", "--out", files / "out") == 2
    assert 'is not the key that market.toml lists for "bob"' in capsys.readouterr().err


def test_devices_that_could_overload_the_connection_are_held_to_it(files):
    edit(files / "agents/cy/agent.toml", "22.360679774", "50")
    assert sides.load_owner(files / "agents/cy").agent[0].max_import_kw == 30


def test_copies_agree_however_they_are_saved_and_differences_are_named(files):
    home, original = files / "agents/ann", sides.load_market(files).view()
    (home / "market.toml").write_bytes(
        ("\ufeff# Mine\n" + (files / "market.toml").read_text()).replace("\n", "\r\n").encode()
    )
    assert digest(sides.load_market(home).view()) == digest(original)
    edit(home / "market.toml", "trade_fee = 0.002", "")
    edit(home / "market.toml", "absent_kw = 9.0", "absent_kw = 8.0")
    assert sorted(differing_keys(sides.load_market(home).view(), original)) == [
        "agent.bob.absent_kw",
        "market.trade_fee",
    ]


def test_a_date_picks_the_day_by_the_local_calendar(tmp_path):
    folder = split("street", tmp_path / "files") / "agents/no-3"
    assert sides.day_number(folder, "2016-03-27") == 3
    assert sides.load_owner(folder, 3).horizon == sides.load_market(folder, 3).horizon
    assert sides.load_owner(folder, 3).horizon.intervals == 92
    assert command("check", folder, "--day", "2016-03-23") == 2


@pytest.mark.parametrize(("hour", "seconds"), [(9, 3600), (11, 23 * 3600)])
def test_the_closing_time_is_the_next_on_the_local_clock(files, hour, seconds):
    edit(files / "market.toml", "closes_after_s = 600", 'closes_at = "12:00"')
    edit(files / "market.toml", "intervals = 3", 'intervals = 3\ntimezone = "Europe/Berlin"')
    assert seconds_to_close(sides.load_market(files), datetime(2025, 6, 1, hour, tzinfo=UTC)) == seconds


class Counter:
    def __init__(self, files, name="state"):
        self.market, self.events = sides.load_host(files / "host"), []
        (files / name).mkdir(exist_ok=True)
        identity = read_identity(files / "host/secret.key")
        self.desk = Desk(
            self.market,
            None,
            identity,
            files / name,
            lambda kind, **fields: self.events.append((kind, fields)),
        )

    def join(self, id, now=0.0, **other):
        question = {"ask": "join", "digest": digest(self.market.view()), "nonce": f"of {id}"}
        return self.desk.answer(id, question | other, now)


def test_who_is_not_there_at_the_closing_time_is_absent_and_told_why(files):
    counter = Counter(files)
    assert counter.join("ann", now=90) == counter.join("bob", now=0) == {"wait": True}
    assert "market" in counter.join("cy", digest="another")
    assert ("differs", "cy") in [(kind, fields["member"]) for kind, fields in counter.events]
    counter.desk.open(100, {})
    assert "had not joined by the closing time" in counter.join("bob")["refused"]
    assert "its copy of market.toml differs" in counter.join("cy")["refused"]
    assert "has joined this market already" in counter.join("ann", nonce="a second copy")["refused"]
    assert Admission.model_validate(counter.join("ann")["body"]).peers == ("network-manager", "supervisor")


def test_each_market_has_its_own_run_id_and_a_restarted_host_keeps_it(files):
    first, second = Counter(files), Counter(files, "next day")
    for counter in (first, second):
        counter.join("ann")
        counter.desk.open(0, {})
    assert first.desk.opening.run_id != second.desk.opening.run_id
    assert Counter(files).join("ann") == first.join("ann")


@pytest.mark.parametrize(
    "question",
    [
        {},
        {"ask": 3},
        {"ask": "statement"},
        {"ask": "receipt"},
        {"ask": "statement", "body": {}, "signature": "xy"},
    ],
)
def test_a_senseless_question_is_refused(files, question):
    counter = Counter(files)
    assert "refused" in counter.desk.answer("ann", question, 0)
    counter.join("ann")
    counter.desk.open(0, {})
    assert "refused" in counter.desk.answer("ann", question, 0)


@pytest.mark.parametrize(("quiet", "finished", "deadline"), [(True, 0.1, 120), (False, 0.5, 600)])
def test_a_member_that_never_gives_its_statement_cannot_keep_the_host_waiting(quiet, finished, deadline):
    stragglers = Stragglers(Patience(silence_s=20, start_s=60, round_s=60), opened_at=0)
    late = [stragglers.are_late(now, quiet=quiet, finished=finished) for now in (100, deadline - 1, deadline)]
    assert late == [False, False, True]
