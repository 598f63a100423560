"""Compose and Swarm, for real. With no registry, run `make offline` and set PEERWATT_BASE=peerwatt-base."""

import json
import os
import shutil
import stat
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import pytest
from deployed_runs import CASE, ROOT, assert_same, peerwatt, shell, summary, until
from free_ports import free_ports

pytestmark = pytest.mark.system

NAME = f"peerwatt-test-{os.getpid()}"
BASE = os.environ.get("PEERWATT_BASE", "python:3.11-slim")
HOST_USER = 4242
VARIABLES = os.environ | {"COMPOSE_PROJECT_NAME": NAME, "COMPOSE_HTTP_TIMEOUT": "600"}


def works(*words):
    return bool(shutil.which(words[0])) and subprocess.run(words, capture_output=True).returncode == 0


@pytest.fixture(scope="module")
def compose():
    if not works("docker", "info"):
        pytest.skip("there is no Docker engine")
    if not works("docker", "image", "inspect", BASE):
        pytest.skip(f"the base image {BASE} is not here: pull it, or see docs/deployment.md")
    for command in (["docker", "compose"], ["docker-compose"]):
        if works(*command, "version"):
            return command
    pytest.skip("there is no compose tool")


@pytest.fixture(scope="module")
def environment(compose, tmp_path_factory):
    """Names an image built from a provisioned folder's own copy of the package, unless one is given."""
    if "PEERWATT_IMAGE" in os.environ:
        yield VARIABLES
        return
    folder, variables = tmp_path_factory.mktemp("image"), VARIABLES | {"PEERWATT_IMAGE": NAME}
    assert peerwatt("provision", CASE, folder) == 0
    if (ROOT / "wheels").is_dir():
        shutil.copytree(ROOT / "wheels", folder / "image/wheels")
    shell(*compose, "build", cwd=folder, env=variables, timeout=3000)
    yield variables
    shell("docker", "image", "rm", NAME)


@pytest.fixture(scope="module")
def simulated(environment, tmp_path_factory):
    """The case, simulated in the image. The host's linear algebra may round the last digits differently."""
    folder = tmp_path_factory.mktemp("simulated")
    shutil.copytree(CASE, folder / "case")
    options = ["--rm", "--network=none", f"--user={os.geteuid()}", f"--volume={folder}:/here"]
    command = ["run", "/here/case", "--simulate", "--quiet", "--out", "/here/result"]
    shell("docker", "run", *options, environment["PEERWATT_IMAGE"], *command)
    return folder / "result"


@contextmanager
def project(compose, folder, variables):
    def call(*words, **more):
        return shell(*compose, *words, cwd=folder, env=variables | more, timeout=3000)

    try:
        yield call
    finally:
        try:
            call("--profile", "watch", "down", "--volumes")
        except AssertionError as error:
            # Docker 28 can miscount a network's endpoints when many containers go at once.
            if "has active endpoints" not in str(error):
                raise
            volumes = shell("docker", "volume", "ls", "--quiet", "--filter", f"name={NAME}_").split()
            works("docker", "volume", "rm", *volumes)


def containers(call):
    details = json.loads(shell("docker", "inspect", *call("ps", "--all", "--quiet").split()))
    return {detail["Config"]["Labels"]["com.docker.compose.service"]: detail for detail in details}


def test_up_clears_twice_with_fresh_keys_and_each_container_is_confined(
    compose, environment, simulated, tmp_path
):
    folder = tmp_path / "run"
    faults = ["--fault=loss:rate=0.2", "--fault=crash:agent=seller,round=3,restart_s=1"]
    assert peerwatt("provision", CASE, folder, *faults) == 0
    if os.geteuid() == 0:
        os.chown(folder / "docker-compose.yml", HOST_USER, HOST_USER)
    with project(compose, folder, environment) as call:
        assert "Converged in" in call("up")
        assert "Converged in" in call("up", PEERWATT_OPTIONS="--fault duplicate:rate=0.1")
        services = containers(call)
        assert {detail["State"]["ExitCode"] for detail in services.values()} == {0}
        assert [name for name, detail in services.items() if detail["Config"]["User"] == "0"] == ["init"]
        assert [mount["Name"] for mount in services["agent-buyer"]["Mounts"]] == [f"{NAME}_agent-buyer"]
        assert json.loads(shell("docker", "network", "inspect", f"{NAME}_market"))[0]["Internal"]
        readable = call(
            "run",
            "--rm",
            "-T",
            "--no-deps",
            "--entrypoint=find",
            "merge",
            "/market/participants/buyer",
            "-type",
            "f",
            "-readable",
            "-printf",
            "%f ",
        )
        assert sorted(readable.split()) == ["events.jsonl", "node.json", "record.json", "roster.json"]
    first, second = sorted((folder / "results").iterdir())
    for result in (first, second):
        assert_same(result, simulated)
    assert (summary(first)["injected"]["crash"], "duplicate" in summary(first)["injected"]) == (1, False)
    assert summary(second)["injected"]["duplicate"] > 0
    keys = [{party["verify_key"] for party in summary(result)["participants"]} for result in (first, second)]
    assert keys[0].isdisjoint(keys[1])
    host = (folder / "docker-compose.yml").stat()
    assert (folder / "results").stat().st_uid == host.st_uid
    for directory in (first, *(path for path in first.rglob("*") if path.is_dir())):
        assert (directory.stat().st_gid, directory.stat().st_mode & stat.S_IRWXG) == (
            host.st_gid,
            stat.S_IRWXG,
        )


def test_a_killed_container_rejoins_while_watch_serves_the_loopback(
    compose, environment, simulated, tmp_path
):
    folder, port = tmp_path / "run", free_ports(1)[0]
    assert peerwatt("provision", CASE, folder, "--fault=delay:ms=700", "--set=runtime.patience_s=120") == 0

    def page():
        with suppress(OSError):
            return urllib.request.urlopen(f"http://127.0.0.1:{port}", timeout=30).read()

    with project(compose, folder, environment | {"PEERWATT_WATCH_PORT": str(port)}) as call:
        call("--profile", "watch", "up", "--detach")
        services = containers(call)
        seller = services["agent-seller"]["Id"]
        until(lambda: " round " in shell("sh", "-c", f"docker logs {services['merge']['Id']} 2>&1"))
        shell("docker", "kill", seller)
        call("up", "--detach")
        assert b"<html" in until(page).lower()
        assert services["watch"]["HostConfig"]["PortBindings"]["8765/tcp"][0]["HostIp"] == "127.0.0.1"
        assert shell("docker", "wait", services["merge"]["Id"]).strip() == "0"
    (result,) = (folder / "results").iterdir()
    assert '"restarted": true' in (result / "events.jsonl").read_text()
    assert_same(result, simulated)


def test_a_stack_clears_on_a_one_node_swarm(environment, simulated, tmp_path):
    if shell("docker", "info", "--format", "{{.Swarm.LocalNodeState}}").strip() != "inactive":
        pytest.skip("this engine is in a swarm that is not ours")
    folder, had_bridge = tmp_path / "run", works("docker", "network", "inspect", "docker_gwbridge")
    assert peerwatt("provision", CASE, folder, "--swarm") == 0
    if not works("docker", "swarm", "init", "--advertise-addr=127.0.0.1", "--listen-addr=127.0.0.1"):
        pytest.skip("this engine cannot start a swarm")
    with ExitStack() as stack:
        if not had_bridge:
            stack.callback(works, "docker", "network", "rm", "docker_gwbridge")
        stack.callback(remove_stack_volumes)
        stack.callback(shell, "docker", "swarm", "leave", "--force")
        stack.callback(shell, "docker", "stack", "rm", NAME)
        deploy = ["docker", "stack", "deploy", "--resolve-image=never", "-c", "docker-stack.yml", NAME]
        shell(*deploy, cwd=folder, env=environment)

        def states():
            return shell(
                "docker", "stack", "ps", NAME, "--no-trunc", "--format={{.CurrentState}} {{.Error}}"
            ).splitlines()

        until(
            lambda: (now := states()) and all(s.startswith(("Complete", "Failed", "Rejected")) for s in now)
        )
        assert all(state.startswith("Complete") for state in states()), states()
        for service in shell("docker", "stack", "services", NAME, "--format={{.Name}}").split():
            (tmp_path / f"{service}.json").write_text(shell("docker", "service", "logs", "--raw", service))
    assert peerwatt("merge", folder, *tmp_path.glob("*.json"), "--out", tmp_path / "result") == 0
    assert_same(tmp_path / "result", simulated)


def remove_stack_volumes():
    label = f"--filter=label=com.docker.stack.namespace={NAME}"
    for volume in shell("docker", "volume", "ls", "--quiet", label).split():
        until(lambda volume=volume: works("docker", "volume", "rm", volume), seconds=60)


def test_up_in_a_fresh_checkout_expels_a_rogue_and_clears_ieee37(compose, tmp_path):
    for name in shell("git", "ls-files", cwd=ROOT).splitlines():
        (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / "clone" / name, follow_symlinks=False)
    if (ROOT / "wheels").is_dir():
        shutil.copytree(ROOT / "wheels", tmp_path / "clone/wheels")
    image = f"{NAME}-checkout"
    variables = VARIABLES | {"PEERWATT_IMAGE": image}
    with ExitStack() as stack:
        stack.callback(works, "docker", "image", "rm", image)
        call = stack.enter_context(project(compose, tmp_path / "clone", variables))
        rogue = "--fault rogue:agent=4,mode=noise,round=10,target=8"
        assert "Converged in" in call("up", PEERWATT_OPTIONS=rogue)
        assert {detail["State"]["ExitCode"] for detail in containers(call).values()} == {0}
    (result,) = (tmp_path / "clone/results").iterdir()
    assert peerwatt("verify", result) == 0
    assert (summary(result)["absent"], summary(result)["expelled"]) == ([], ["4"])
