"""Where the host listens, and who can read a member's result."""

import stat
from subprocess import TimeoutExpired

import psutil
import pytest
from community_runs import PLANTED, Day, split, village
from free_ports import free_ports

from peerwatt.community._files.sides import load_market
from peerwatt.community._meeting.premises import Options
from peerwatt.deploy._hosts import listening_address


@pytest.mark.parametrize("name", ["localhost", "LocalHost", "localhost.", "market.localhost", "127.0.0.1"])
def test_localhost_stays_on_loopback(name):
    assert listening_address(f"tcp://{name}:7400") == "tcp://127.0.0.1:7400"


def test_a_name_that_only_begins_like_localhost_is_another_machine():
    assert listening_address("tcp://localhost.example.org:7400") == "tcp://*:7400"


def test_the_host_binds_what_was_asked_and_a_members_result_is_private(tmp_path):
    port = free_ports(1)[0]
    files = split(village(tmp_path), tmp_path / "files", "--address", f"localhost:{port}")
    with Day(files, tmp_path / "out") as day:
        host = day.start("host", "--listen", f"localhost:{port}")
        (day.out / "ann").mkdir(mode=0o755)
        bound = []
        while not bound:
            with pytest.raises(TimeoutExpired):
                host.wait(0.1)
            bound = [
                one.laddr for one in psutil.Process(host.pid).net_connections() if one.status == "LISTEN"
            ]
        assert bound == [("127.0.0.1", port)]
        for name in PLANTED:
            day.start(name)
        assert not any(day.ended()), day.log("host")
    assert {stat.S_IMODE((day.out / name).stat().st_mode) for name in PLANTED} == {0o700}


def test_an_address_that_was_given_is_not_widened(tmp_path):
    market = load_market(split(village(tmp_path), tmp_path / "files") / "host")
    assert (
        Options(tmp_path, address="10.8.0.1:7400").listening_address(market.community.address)
        == "tcp://10.8.0.1:7400"
    )
