"""One network namespace a participant, with packet loss and a partition made by nftables."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
from community_runs import Day
from deployed_runs import CASE, PEERWATT, assert_same_as_simulated, logged, peerwatt, shell, summary, until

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
    with namespaces(part.id for part in with_bus(cast(load_scenario(CASE)), "bus")) as places:
        yield places


@contextmanager
def namespaces(ids, rules=RULES):
    """Each one's namespace and address. The bridge has a namespace of its own."""
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs root, iproute2 and nftables")
    switch = f"peerwatt-{os.getpid()}"
    if subprocess.run(["ip", "netns", "add", switch]).returncode:
        pytest.skip("network namespaces cannot be made here")
    with ExitStack() as stack:
        stack.callback(shell, "ip", "netns", "delete", switch)
        shell("ip", "-n", switch, "link", "add", "name", "hub", "up", "type", "bridge")
        places = {}
        for number, id in enumerate(ids, 1):
            name, address, port = f"{switch}-{number}", f"10.77.0.{number}", f"port{number}"
            shell("ip", "netns", "add", name)
            stack.callback(shell, "ip", "netns", "delete", name)
            shell("ip", "-n", switch, "link", "add", port, "type", "veth", "peer", "eth0", "netns", name)
            shell("ip", "-n", switch, "link", "set", port, "master", "hub", "up")
            shell("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            shell("ip", "-n", name, "link", "set", "eth0", "up")
            shell("ip", "-n", name, "link", "set", "lo", "up")
            nft(name, "--file", "-", input=rules)
            places[id] = (name, address)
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


def test_a_street_in_which_each_owner_sees_only_its_own_folder(tmp_path):
    """No owner accepts a connection, a fifth of all frames are lost, and one is killed and restarted."""
    files, owners = tmp_path / "parties", [agent.id for agent in load_scenario("street").agent]
    door = "table inet faults { chain door { type filter hook input priority 0; }; }"
    with namespaces(["host", *owners], door) as places, Day(files, files / "results") as day:
        assert peerwatt("split", "street", files / "split", "--address", f"{places['host'][1]}:7400") == 0
        day.folder = files / "split"

        def start(name):
            """All parties' files are covered up, and this one's two folders are put back."""
            home, out = day.folder / ("host" if name == "host" else f"agents/{name}"), day.out / name
            (stage := tmp_path / f"stage-{name}").mkdir(exist_ok=True)
            out.mkdir(exist_ok=True)
            script = (
                f"mount --bind {files} {stage} && mount -t tmpfs none {files} && mkdir -p {home} {out}"
                f" && mount --bind {stage / home.relative_to(files)} {home}"
                f" && mount --bind {stage / out.relative_to(files)} {out} && umount {stage}"
                f' && [ $(find {tmp_path} -name secret.key -not -path "{out}/*" | wc -l) = 1 ] && exec "$@"'
            )
            prefix = ["ip", "netns", "exec", places[name][0], "sh", "-c", script, "sh"]
            day.start(name, "--fault", "loss:rate=0.2", prefix=prefix)

        for id in owners:
            nft(places[id][0], "add rule inet faults door tcp flags & (syn | ack) == syn drop")
        for name in places:
            start(name)
        until(lambda: logged(day.out / "no-3/participants/no-3", "round", round=20))
        day.running["no-3"].kill()
        day.running["no-3"].wait()
        start("no-3")
        assert not any(day.ended()), day.log("host")
    assert "restarted=True" in day.log("no-3")
    assert peerwatt("run", "street", "--simulate", "--quiet", "--out", tmp_path / "joint") == 0
    host, joint = day.summary("host"), summary(tmp_path / "joint")
    assert host["messages"]["dropped"] > 0.15 * host["messages"]["sent"]
    assert abs(host["total_cost"] - joint["total_cost"]) <= 1e-3 * min(
        abs(joint["total_cost"]), joint["saving"]
    )
    assert peerwatt("verify", day.out / "host") == peerwatt("verify", day.out / "no-3") == 0
