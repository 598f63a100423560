"""One network namespace a participant, with packet loss and a partition made by nftables."""

import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest
from deployed_runs import CASE, PEERWATT, assert_same_as_simulated, logged, peerwatt, shell, until

from peerwatt.deploy._plan import cast, with_bus
from peerwatt.scenario._load import load_scenario

pytestmark = pytest.mark.system

RULES = """
table inet faults {
    chain door { type filter hook input priority -1; }
    chain partition { type filter hook input priority 0; }
    chain loss { type filter hook input priority 1; numgen random mod 100 < 20 counter drop; }
}
"""


@pytest.fixture
def hosts():
    """Each participant's namespace and address. The bridge has a namespace of its own."""
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs root, iproute2 and nftables")
    switch = f"peerwatt-{os.getpid()}"
    if subprocess.run(["ip", "netns", "add", switch]).returncode:
        pytest.skip("network namespaces cannot be made here")
    with ExitStack() as stack:
        stack.callback(shell, "ip", "netns", "delete", switch)
        shell("ip", "-n", switch, "link", "add", "name", "hub", "up", "type", "bridge")
        places = {}
        for number, part in enumerate(with_bus(cast(load_scenario(CASE)), "bus"), 1):
            name, address, port = f"{switch}-{number}", f"10.77.0.{number}", f"port{number}"
            shell("ip", "netns", "add", name)
            stack.callback(shell, "ip", "netns", "delete", name)
            shell("ip", "-n", switch, "link", "add", port, "type", "veth", "peer", "eth0", "netns", name)
            shell("ip", "-n", switch, "link", "set", port, "master", "hub", "up")
            shell("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            shell("ip", "-n", name, "link", "set", "eth0", "up")
            nft(name, "--file", "-", input=RULES)
            places[part.id] = (name, address)
        yield places


def nft(namespace, *words, **options):
    return shell("ip", "netns", "exec", namespace, "nft", *words, **options)


@pytest.mark.parametrize("transport", ["direct", "bus"])
def test_real_packet_loss_and_a_partition_that_heals_change_nothing(hosts, transport, tmp_path):
    """On the bus, no participant accepts an incoming connection."""
    run, bus = tmp_path / "run", hosts.pop("bus")
    listening = {"bus": bus} if transport == "bus" else hosts
    for namespace, _ in hosts.values() if transport == "bus" else ():
        nft(namespace, "add rule inet faults door tcp flags & (syn | ack) == syn drop")
    addresses = [f"--host={id}={address}" for id, (_, address) in listening.items()]
    assert peerwatt("provision", CASE, run, *addresses, "--transport", transport) == 0
    hosts |= listening
    homes = {id: run / "participants" / id for id in hosts}
    with ExitStack() as stack:
        nodes = []
        for id, (namespace, _) in hosts.items():
            command = ["ip", "netns", "exec", namespace, *PEERWATT, "node", homes[id]]
            nodes.append(stack.enter_context(subprocess.Popen(command)))
            stack.callback(nodes[-1].kill)
        until(lambda: logged(homes["buyer"], "round", round=2))
        cut_off, address = hosts["seller"]
        for namespace, _ in hosts.values():
            sources = "" if namespace == cut_off else f"ip saddr {address}"
            nft(namespace, f"add rule inet faults partition {sources} drop")
        until(lambda: logged(homes["buyer"], "waiting", round=2, seconds=10))
        for namespace, _ in hosts.values():
            nft(namespace, "flush chain inet faults partition")
        assert [node.wait(timeout=600) for node in nodes] == [0] * len(nodes)
    assert "packets 0 " not in nft(cut_off, "list chain inet faults loss")
    assert peerwatt("merge", run, "--out", tmp_path / "result") == 0
    assert_same_as_simulated(tmp_path / "result", tmp_path)
