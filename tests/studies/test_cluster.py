"""Sweeps on a real Dask scheduler, whose workers are processes that cannot find the case's files."""

import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest
from free_ports import free_ports
from result_samples import CONGESTED, answer

import peerwatt

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
VARY = {"market.trade_fee": [0, 0.01, -1], "fault": ["none", "loss:rate=0.2"], "seed": range(2)}


@pytest.fixture
def cluster(tmp_path):
    """A client, and the processes by name."""
    (port,) = free_ports(1)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    address = f"tcp://127.0.0.1:{port}"
    worker = f"worker {address} --no-nanny --nthreads 1 --name"
    lines = {"scheduler": f"scheduler --port {port}", "one": f"{worker} one", "two": f"{worker} two"}
    with ExitStack() as stack:
        processes = {}
        for name, line in lines.items():
            command = [sys.executable, "-m", "dask", *line.split(), *LOOPBACK.split()]
            processes[name] = stack.enter_context(subprocess.Popen(command, cwd=elsewhere))
            stack.callback(processes[name].kill)
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, processes


def untimed(study):
    return [row | {"wall_s": None} for row in study.rows()]


def test_a_cluster_gives_the_local_table_even_if_a_worker_is_killed(cluster, tmp_path, monkeypatch, capfd):
    client, processes = cluster
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CONGESTED, "case")
    address, killed = client.scheduler.address, []

    def kill_a_busy_worker(row):
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if row["status"] == "converged" and busy and not killed:
            killed.append(client.scheduler_info()["workers"][busy[0]]["name"])
            processes[killed[0]].kill()

    local = peerwatt.sweep("case", VARY, out="local", keep=True)
    assert [row["status"] for row in local.rows()] == ["converged"] * 8 + ["invalid"] * 4
    whole = peerwatt.sweep("case", VARY, out="whole", keep=True, scheduler=address)
    maimed = peerwatt.sweep(
        "case", VARY, out="maimed", keep=True, scheduler=address, on_point=kill_a_busy_worker
    )
    assert killed and len(client.nthreads()) == 1
    assert untimed(whole) == untimed(local) == untimed(maimed)
    assert peerwatt.verify(maimed.folder / maimed.rows()[0]["folder"]).ok

    status, told = answer(capfd, "sweep", "case", "--vary", "seed=5", "--scheduler", address, "--central")
    assert status == 0 and told["rows"][0]["total_cost"] == pytest.approx(-4.2, rel=1e-3)


def test_a_sweep_ends_when_its_scheduler_dies_and_keeps_what_it_has(cluster, tmp_path):
    client, processes = cluster
    address = client.scheduler.address
    client.close()
    with pytest.raises(ConnectionError, match="is gone"):
        peerwatt.sweep(
            CONGESTED,
            {"seed": range(40)},
            out=tmp_path / "out",
            scheduler=address,
            on_point=lambda _: processes["scheduler"].kill(),
        )
    table = (tmp_path / "out/sweep.csv").read_text()
    assert ",converged," in table and ",pending," in table


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("127.0.0.1:{}", "Timed out"),
        ("http://127.0.0.1:{}", "scheme 'http'"),
        ("tls://127.0.0.1:{}", "no certificates"),
        ("127.0.0.1:{}000", "no such port"),
    ],
)
def test_a_scheduler_that_is_not_there_is_bad_input(address, said, tmp_path, monkeypatch):
    monkeypatch.setattr("peerwatt._studies.executors._CONNECT_S", 1)
    address = address.format(*free_ports(1))
    with pytest.raises(peerwatt.InputError, match=f"cannot reach.*{said}"):
        peerwatt.sweep(CONGESTED, {"seed": [0]}, out=tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()
