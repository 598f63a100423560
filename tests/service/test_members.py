"""Joining, leaving, a lost key, and the consent to new rules."""

from dataclasses import replace
from datetime import date

import pytest
from deployed_runs import peerwatt
from service_runs import BATTERY, OPTIONS, Side

from peerwatt.community._service.host import roster
from peerwatt.community._service.invitations import Invitation
from peerwatt.community._service.member import post
from peerwatt.protocol._bus.desk import Unanswered
from peerwatt.protocol._keys import Identity
from peerwatt.schema._errors import InputError


def invited(lane, id, hours=24):
    return roster.invite(lane.host, id, [], hours)[0]


def listed(side):
    return [one["id"] for one in side.history.get("roster")["members"]]


def test_an_invitation_survives_a_messenger_and_a_typing_error_is_noticed(lane):
    code = (invitation := invited(lane, "ann")).code
    assert Invitation.parse(f" {code[:40]}\n{code[40:].upper()} ") == invitation
    for wrong in ("", code[:-3], code[:30] + ("a" if code[30] != "a" else "b") + code[31:]):
        with pytest.raises(InputError, match="cut short or mistyped"):
            Invitation.parse(wrong)


def test_an_invitation_works_once(lane):
    invitation = invited(lane, "ann")
    assert post.accept(lane.folder / "ann", invitation, OPTIONS, 1)[0] == "ann"
    with pytest.raises(InputError, match="has been used"):
        post.accept(lane.folder / "other", invitation, OPTIONS, 1)
    assert Side(lane, lane.folder / "ann").report() == ""
    with pytest.raises(InputError, match="has been used"):
        post.accept(lane.folder / "other", invitation, OPTIONS, 1)


def test_an_owner_whose_answer_was_lost_can_ask_again(lane):
    invitation = invited(lane, "ann")
    post.accept(lane.folder / "ann", invitation, OPTIONS, 1)
    assert post.accept(lane.folder / "ann", invitation, OPTIONS, 1)[0] == "ann"


def test_an_invitation_expires_and_can_be_withdrawn(lane):
    late, withdrawn = invited(lane, "ann", hours=1), invited(lane, "bob")
    roster.remove(lane.host, "bob")
    lane.clock.go("2026-06-01 13:05")
    for invitation, why in ((late, "expired"), (withdrawn, "withdrawn")):
        with pytest.raises(InputError, match=why):
            post.accept(lane.folder / "new", invitation, OPTIONS, 1)
    assert not lane.charter.members


def test_only_the_holder_of_the_hosts_key_can_answer_an_invitation(lane):
    with pytest.raises(Unanswered):
        post.accept(
            lane.folder / "ann",
            replace(invited(lane, "ann"), host_key=Identity.generate().public),
            OPTIONS,
            1,
        )


def test_joining_a_new_key_and_leaving_ask_nothing_of_the_others(lane):
    ann, bob = lane.admit("ann"), lane.admit("bob")
    assert ann.report() == ""
    assert listed(ann) == ["ann", "bob"]
    again = lane.admit("bob", name="bob-again")
    assert "refuses this key" in bob.report()
    assert again.report() == ann.report() == ""
    assert post.leave(again.folder, OPTIONS) == ann.report() == ""
    assert listed(ann) == ["ann"]
    assert post.awaiting_consent(ann.history) is None
    assert "refuses this key" in again.report()


def test_a_removed_member_is_refused(lane):
    ann = lane.admit("ann")
    assert peerwatt("remove", lane.host, "ann") == 0
    assert "refuses this key" in ann.report()
    assert peerwatt("remove", lane.host, "ann") == 2


def test_the_hosts_commands_leave_an_owners_folder_alone(lane):
    ann = lane.admit("ann")
    before = ann.history.serial
    assert peerwatt("host", ann.folder, "--serve") == peerwatt("invite", ann.folder, "bob") == 2
    assert ann.history.serial == before


def test_a_roster_that_the_host_has_not_signed_is_not_taken(lane, monkeypatch):
    ann = lane.admit("ann")
    lane.admit("bob")
    monkeypatch.setattr(lane.office, "_identity", Identity.generate())
    with pytest.raises(ValueError, match="sign"):
        ann.report()
    assert listed(ann) == ["ann"]


def test_new_prices_wait_for_every_member_and_begin_with_a_new_day(lane):
    ann, bob = lane.admit("ann"), lane.admit("bob")
    lane.pass_to("2026-06-02 12:00")
    assert roster.propose(lane.host, ["sharing.price=0.25"]) == ['sharing.price: "mid" becomes 0.25']
    for side, day in ((ann, "03"), (bob, "04")):
        side.report()
        assert post.consent_now(side.folder) == ['sharing.price: "mid" becomes 0.25']
        side.report()
        lane.pass_to(f"2026-06-{day} 12:00")
    ann.report()
    prices = [ann.owner.market_on(date(2026, 6, day))[0].sharing.price for day in (2, 3, 4)]
    assert prices == ["mid", "mid", 0.25]


def test_a_member_does_not_trade_under_rules_that_it_has_not_consented_to(lane):
    ann = lane.admit("ann", BATTERY)
    lane.pass_to("2026-06-02 12:00")
    paper = lane.history.get("day", "2026-06-02")
    paper["market"]["grid"]["buy_price"] = 0.5
    lane.history.put("day", "2026-06-02", paper, at=1.0)
    ann.report()
    with pytest.raises(InputError, match=r"departs from the rules in grid\.buy_price"):
        ann.owner.on(date(2026, 6, 2))
    paper["rules"]["grid"]["buy_price"] = 0.5
    lane.history.put("day", "2026-06-02", paper, at=1.0)
    ann.report()
    with pytest.raises(InputError, match="not those that you consented to"):
        ann.owner.on(date(2026, 6, 2))


def test_a_consent_is_to_what_the_owner_saw(lane):
    ann = lane.admit("ann")
    roster.propose(lane.host, ["sharing.price=0.25"])
    ann.report()
    seen = post.awaiting_consent(ann.history).digest
    roster.propose(lane.host, ["sharing.price=0.29"])
    ann.report()
    with pytest.raises(ValueError, match="has changed"):
        post.consent(ann.history, seen)


@pytest.mark.parametrize("setting", ["horizon.minutes=30", "currency=USD", "grid.buy_prize=1", "nonsense"])
def test_a_bad_proposal_leaves_the_file_as_it_was(lane, setting):
    before = (lane.host / "market.toml").read_text()
    assert peerwatt("propose", lane.host, setting) == 2
    assert (lane.host / "market.toml").read_text() == before


def test_no_member_is_sent_anothers_meter(lane):
    ann = lane.admit("ann", BATTERY)
    lane.admit("bob")
    lane.history.record("meter/bob", range(1780005600, 1780351200, 3600), [-1.23456] * 96)
    lane.pass_to("2026-06-03 12:00")
    lane.bill()
    ann.report()
    assert ann.history.get("statement", "2026-06")
    held = [one.body for kind in ("day", "call", "outcome", "statement") for one in ann.history.every(kind)]
    assert "1.2345" not in str(held)
    assert "1.2346" not in str(held)


def test_check_shows_a_host_its_rules_and_an_owner_its_inputs(lane, capsys):
    assert peerwatt("check", lane.host) == 0
    assert "members: 0" in capsys.readouterr().out
    ann = lane.admit("ann", BATTERY)
    ann.send("in/battery_0_soc", 40)
    assert peerwatt("check", ann.folder) == 0
    assert "home/in/battery_0_soc: 0.4 at 2026-06-01 12:00" in capsys.readouterr().out
    with (ann.folder / "agent.toml").open("a") as file:
        file.write('input.metre = { unit = "W" }\n')
    assert peerwatt("check", ann.folder) == 2
    assert "meter" in capsys.readouterr().err
