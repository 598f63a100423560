"""`provision`, `keygen`, `node` and `merge`, and the text of the deployment files."""

import json
import re
import stat
import subprocess
from contextlib import ExitStack

import pytest
import yaml
from deployed_runs import CASE, PEERWATT, ROOT, assert_same_as_simulated, logged, peerwatt, summary, until
from free_ports import free_ports
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_programs import cast, chain

from peerwatt.deploy import _repository_compose
from peerwatt.deploy._compose import PROVISIONED, compose_file, service_name, stack_file
from peerwatt.deploy._events import participant_folder
from peerwatt.deploy._files import write_participants, write_record
from peerwatt.deploy._plan import plan, with_bus
from peerwatt.deploy._standalone import EventLog
from peerwatt.outcome._text import safe_name
from peerwatt.protocol._program import Part
from peerwatt.protocol._record import NodeRecord
from peerwatt.scenario._common import Runtime

AWKWARD = [
    "../../etc",
    "<script>",
    "=cmd()",
    "a\nb: c",
    "${HOME}",
    "A",
    "a",
    "merge",
    "agent-a",
    "..",
    "日本",
]


def node_file(folder, name):
    return json.loads((folder / "participants" / name / "node.json").read_text())


def test_the_committed_compose_file_is_current():
    assert (ROOT / "docker-compose.yml").read_text() == _repository_compose.text(), "run `make compose`"


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.text() | st.sampled_from(AWKWARD), unique=True))
def test_any_ids_get_distinct_plain_names(ids):
    names = {safe_name(id) for id in ids}
    assert len(names) == len(ids)
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9-]{0,40}", name) for name in names)


@pytest.mark.parametrize("role", ["agent", "operator"])
def test_ids_and_faults_stay_plain_text_in_deployment_files(role):
    parts = [Part(id, role, "", (), {}) for id in AWKWARD]
    faults = [f"crash:agent={id},round=1" for id in [*AWKWARD, '"\\\x7f\u2028😀']]
    services = yaml.safe_load(compose_file(parts, PROVISIONED, faults=faults))["services"]
    assert len(services) == len(parts) + 3
    assert services["init"]["command"][4:] == [f"--fault={fault.replace('$', '$$')}" for fault in faults]
    for name in map(service_name, parts):
        assert services[name]["volumes"] == [f"{name}:/node"]
    assert len(yaml.safe_load(stack_file(parts, PROVISIONED))["services"]) == len(parts)


@pytest.mark.parametrize("id", ["no", "yes", "on", "off", "true", "false", "null", "y", "c"])
def test_a_name_that_yaml_or_docker_would_misread_is_prefixed(id):
    parts = [Part(id, "microgrid", "", (), {})]
    for text in (compose_file(parts, PROVISIONED), stack_file(parts, PROVISIONED)):
        document = yaml.safe_load(text)
        assert f"agent-{id}" in document["services"].keys() & document["volumes"].keys()


def test_an_id_cannot_forge_a_log_line(capsys):
    EventLog()({"event": "lost", "participant": "a\nb\x1b[2J", "peer": "c\rd"})
    assert capsys.readouterr().err.removesuffix("\n").isprintable()


def test_a_participant_is_given_only_its_own_secrets_and_faults(tmp_path):
    assert peerwatt("provision", CASE, tmp_path, "--fault", "crash:agent=seller,round=3") == 0
    buyer, seller = (tmp_path / "participants" / name for name in ("buyer", "seller"))
    everything = "".join(path.read_text() for path in buyer.iterdir())
    for foreign in ((seller / "secret.key").read_text().strip(), "cost_quadratic", "crash"):
        assert foreign not in everything
        assert foreign in "".join(path.read_text() for path in seller.iterdir())
    assert {stat.S_IMODE((buyer / name).stat().st_mode) for name in ("secret.key", "data.json")} == {0o600}
    assert not list((tmp_path / "image").rglob("*.key"))
    before = node_file(tmp_path, "buyer")
    assert peerwatt("provision", CASE, tmp_path) == 2
    assert node_file(tmp_path, "buyer") == before
    assert peerwatt("provision", CASE, tmp_path, "--force") == 0
    assert node_file(tmp_path, "buyer")["public_key"] != before["public_key"]


def test_a_participants_own_files_do_not_grow_with_the_market(tmp_path):
    def size(count):
        (folder := tmp_path / str(count)).mkdir()
        setups = plan(cast(chain(count), 1), Runtime(), seed=0, faults=(), start_s=1)
        write_participants(folder, setups, {setup.part.id: "tcp://host:1" for setup in setups})
        files = [path.stat() for path in participant_folder(folder, "1").iterdir()]
        return sum(file.st_size for file in files if file.st_nlink == 1)

    assert size(100) == size(3)


def test_addresses_come_from_a_table_and_from_options(tmp_path):
    (hosts := tmp_path / "hosts.csv").write_text(
        "ID;Address\nseller;farm.example:9000\nbuyer;[2001:db8::2]\n"
    )
    options = ["--hosts", hosts, "--host", "network-manager=192.0.2.3", "--set", "detection.mode=off"]
    assert peerwatt("provision", CASE, tmp_path / "run", *options) == 0
    seller = node_file(tmp_path / "run", "seller")
    assert seller["listen"] == "tcp://*:9000"
    addresses = {id: peer["address"] for id, peer in seller["peers"].items()}
    assert addresses == {"buyer": "tcp://[2001:db8::2]:7401", "network-manager": "tcp://192.0.2.3:7402"}


def test_bad_hosts_are_all_reported_and_nothing_is_written(tmp_path, capsys):
    options = ["--host=seler=192.0.2.1", "--host=seller=192.0.2.1:70000", "--host=buyer=192.0.2.2"]
    assert peerwatt("provision", CASE, tmp_path / "run", *options, "--public-key=buyer=abc") == 2
    errors = capsys.readouterr().err
    for words in ("called 'seler'", "is not an address", "cannot reach 'network-manager'", "not an Ed25519"):
        assert words in errors
    assert not (tmp_path / "run").exists()


def test_wrong_files_are_named(tmp_path, capsys):
    assert peerwatt("provision", CASE, tmp_path) == 0
    buyer, seller = (tmp_path / "participants" / name for name in ("buyer", "seller"))
    write_record(seller, "0" * 16, NodeRecord("seller", "agent"))
    cases = {
        "holds no node.json": ("node", tmp_path),
        "not the key that this run lists for 'buyer'": ("node", buyer, "--key", seller / "secret.key"),
        "record of another run": ("node", seller),
        "in run 0000000000000000": ("merge", tmp_path),
        "holds no run.json": ("merge", buyer),
        "exists already": ("keygen", buyer / "secret"),
    }
    for words, command in cases.items():
        assert peerwatt(*command) == 2
        assert words in capsys.readouterr().err


@pytest.mark.slow
def test_nodes_started_by_hand_with_an_own_key_survive_a_kill_and_merge(tmp_path):
    run, key = tmp_path / "run", tmp_path / "mine"
    assert peerwatt("keygen", key) == 0
    faults = ["--fault=delay:ms=50", "--fault=crash:agent=network-manager,round=2,restart_s=0.1"]
    options = [f"--public-key=buyer={key}.pub", f"--port={free_ports(4)[0]}", *faults]
    assert peerwatt("provision", CASE, run, *options) == 0
    homes = {home.name: home for home in (run / "participants").iterdir()}
    assert not (homes["buyer"] / "secret.key").exists()
    with ExitStack() as stack:

        def start(name, *more, **options):
            process = stack.enter_context(
                subprocess.Popen([*PEERWATT, "node", homes[name], *more], **options)
            )
            stack.callback(process.kill)
            return process

        printed = stack.enter_context((tmp_path / "buyer.json").open("w"))
        nodes = {name: start(name) for name in homes if name != "buyer"}
        until(lambda: logged(homes["seller"], "waiting"))
        own = ["--key", f"{key}.key", "--state", tmp_path / "elsewhere", "--json"]
        nodes["buyer"] = start("buyer", *own, stdout=printed)
        until(lambda: logged(homes["seller"], "round", round=5))
        nodes["seller"].kill()
        nodes["seller"].wait()
        nodes["seller"] = start("seller")
        assert [node.wait(timeout=300) for node in nodes.values()] == [0] * len(nodes)
    assert [event["restarted"] for event in logged(homes["seller"], "started")] == [False, True]
    assert peerwatt("merge", run, tmp_path / "buyer.json", "--out", tmp_path / "result") == 0
    assert_same_as_simulated(tmp_path / "result", tmp_path)
    assert summary(tmp_path / "result")["injected"]["crash"] == 1
    peerwatt("merge", run, "--out", tmp_path / "partial")
    assert summary(tmp_path / "partial")["absent"] == ["buyer"]


def test_on_the_bus_only_the_bus_has_an_address(tmp_path, capsys):
    assert peerwatt("provision", CASE, tmp_path, "--transport=bus", "--host=seller=192.0.2.1") == 2
    assert "--host bus=HOST" in capsys.readouterr().err
    assert peerwatt("provision", CASE, tmp_path, "--transport=bus", "--host=bus=hub.example:9000") == 0
    seller, bus = node_file(tmp_path, "seller"), node_file(tmp_path, "bus")
    assert (seller["format_version"], seller["bus"]["address"]) == (2, "tcp://hub.example:9000")
    assert "listen" not in seller and not any("address" in peer for peer in seller["peers"].values())
    assert bus["listen"] == "tcp://*:9000"


def test_an_agent_may_be_called_bus():
    assert [part.id for part in with_bus(cast([("bus", "tram")], 1), "bus")] == ["bus", "tram", "message-bus"]
