"""Real processes, started by the fork server."""

import asyncio
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import zmq
from deployed_runs import PEERWATT, ROOT
from toy_programs import cast, chain, mesh
from toy_runs import run

from peerwatt.deploy import _capacity
from peerwatt.protocol._keys import verify_signature
from peerwatt.schema._errors import InputError

PARTS = cast(chain(3), 8, with_hub=True)
SCRIPT = """
import sys
from toy_programs import cast, mesh
from toy_runs import run
def tell(event):
    if event["event"] == "started" and event["role"] != "bus":
        print(event["pid"], flush=True)
print(run(cast(mesh(3), 10**6), simulate=False, on_event=tell).record.interrupted)
"""


def processes(result):
    return [event["pid"] for event in result.of("started")]


@pytest.mark.slow
async def test_two_runs_at_once_in_threads_beside_a_zmq_context_equal_the_simulator():
    faults = ["loss:rate=0.2", "delay:ms=2", "corrupt:rate=0.02", "crash:agent=1,round=4,restart_s=0.1"]
    with zmq.Context():
        direct, faulty = await asyncio.gather(
            asyncio.to_thread(run, PARTS, simulate=False, transport="direct"),
            asyncio.to_thread(run, PARTS, *faults, "crash:agent=bus,round=6,restart_s=0.1", simulate=False),
        )
    assert direct.outputs == faulty.outputs == run(PARTS).outputs
    assert len(set(processes(direct))) == len(PARTS)
    assert len(set(processes(faulty))) == len(PARTS) + 3
    assert len(faulty.of("round")) == len(direct.of("round"))
    assert not any(map(psutil.pid_exists, processes(direct) + processes(faulty)))


async def test_a_third_party_signature_is_checked_under_a_running_event_loop():
    record = run(cast(chain(3), 0, program="notarised"), simulate=False).record
    assert (record.outputs["0"]["good"], record.outputs["0"]["forged"]) == (["0", "2"], [])
    signed = (record.verify_keys["0"], b"statement", bytes.fromhex(record.outputs["0"]["signature"]))
    assert verify_signature(record.run_id, *signed)
    assert not verify_signature("0" * 16, *signed)


@pytest.mark.slow
def test_the_dead_the_suspended_and_the_unstarted_are_named_and_cleared_away():
    parts = cast(mesh(5), 6)
    faults = ("crash:agent=0,round=0", "crash:agent=1,round=2")
    result = run(parts, *faults, "rogue:agent=2,mode=suspend,round=4", simulate=False, patience_s=3)
    assert result.losses() == {(id, "silent") for id in "012"}
    assert {id: node.error for id, node in result.record.nodes.items() if node.error} == {
        "0": "it never started",
        "1": "a crash fault killed it in round 2",
        "2": "it had stopped responding, and was ended",
    }
    assert result.record.nodes["2"].counters["sent"] > 0
    assert not any(map(psutil.pid_exists, processes(result)))


@pytest.mark.slow
def test_a_participant_that_is_killed_and_restarted_by_hand_rejoins():
    parts, started, nodes = cast(mesh(3), 40), {}, []

    def meddle(event):
        if event["participant"] == "1" and event["event"] == "started":
            started.update(event)
        elif event["participant"] == "1" and event.get("round") == 3 and not nodes:
            os.kill(started["pid"], signal.SIGKILL)
            environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
            nodes.append(subprocess.Popen([*PEERWATT, "node", started["folder"]], env=environment))

    result = run(parts, "delay:ms=50", simulate=False, on_event=meddle, patience_s=120)
    assert nodes[0].wait(timeout=200) == 0
    assert started["restarted"]
    assert result.outputs == run(parts).outputs


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_nothing_outlives_a_launcher_that_is_stopped(tmp_path, number):
    (script := tmp_path / "no_main_guard.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, script],
        stdout=subprocess.PIPE,
        env=environment,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as launcher:
        children = [psutil.Process(int(launcher.stdout.readline())) for _ in range(3)]
        server = children[0].parent()
        private = Path(next(file.path for file in children[0].open_files() if "journal" in file.path))
        children[0].suspend()
        launcher.send_signal(number)
        assert launcher.stdout.read() == ("" if number == signal.SIGKILL else "True\n")
    _, alive = psutil.wait_procs([*children, server], timeout=10)
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []
    assert not private.parents[2].exists()


def test_a_launch_beyond_the_machine_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(_capacity, "available_memory", lambda: 2**30)
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (256, 256) if kind == resource.RLIMIT_NOFILE else (-1, -1)
    )
    with pytest.raises(InputError) as caught:
        run(cast(mesh(100), 1), simulate=False, transport="direct", on_event=pytest.fail)
    memory, files = map(str, caught.value.problems)
    assert "1,024 MB are free" in memory
    assert "--simulate" in memory
    assert "ulimit" in files
