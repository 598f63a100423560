"""What a pilot meets in its first week."""

import pytest
from community_runs import split
from deployed_runs import peerwatt as command
from free_ports import free_ports
from result_samples import REGRESSIONS

from peerwatt.protocol._bus.desk import Unanswered, ask
from peerwatt.protocol._keys import Identity
from peerwatt.protocol._sockets import Contact, Dialler


def test_a_host_with_no_feeder_can_check_its_folder(capsys):
    assert command("check", REGRESSIONS / "community/check-host-without-feeder") == 0
    assert "a valid file of the host" in capsys.readouterr().out


@pytest.mark.parametrize(("day", "warned"), [("2026-06-01", False), ("2026-06-02", True)])
def test_one_days_figures_do_not_pass_for_anothers(tmp_path, capsys, day, warned):
    folder = split(REGRESSIONS / "community/split-repeats-its-first-day", tmp_path / "files")
    assert command("check", folder / "agents/roof", "--day", day) == 0
    assert ("lists the figures of one day for pv" in capsys.readouterr().out) == warned


def test_a_patient_member_still_dials_every_few_seconds(monkeypatch):
    def send(line, _):
        raise Unanswered(line.socket.reconnect_ivl_max)

    host = Contact(f"tcp://127.0.0.1:{free_ports(1)[0]}", Identity.generate().public)
    monkeypatch.setattr(Dialler, "send", send)
    with pytest.raises(Unanswered, match=r"^2000$"):
        ask(host, Identity.generate(), {"ask": "hello"}, 86400)
