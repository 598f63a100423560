"""Has a release write a sample of each format that it stores.

    cd tests && python -m stored.write_samples RELEASE/.venv/bin/peerwatt stored/COMMIT

Secret keys and containers' build contexts are left out. So are pages, which nothing reads again, and the
participants' logs in a result, which its `events.jsonl` repeats.
"""

import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from free_ports import free_ports

HERE = Path(__file__).parent.resolve()
LEFT_OUT = ("*.key", "image", "*.html", ".*")
LANE = """\
format_version = 1
name = "lane"
currency = "EUR"
horizon = { intervals = 2, minutes = 720, start = "2026-06-01 00:00", timezone = "Europe/Berlin" }
grid = { buy_price = 0.3, sell_price = 0.05 }
market = { trade_fee = 0.01, carry_over = true }
imbalance = { shortfall_price = 0.4, surplus_price = 0.05 }
series = { file = "forecast.csv" }

[feeder.network]
slack = "0"
buses = [{ id = "0", kv = 0.4 }, { id = "1", kv = 0.4 }]
lines = [{ from_bus = "0", to_bus = "1", r_ohm = 0.02, x_ohm = 0.01, rating_a = 100 }]

[[agent]]
id = "ann"
bus = "1"
generator = [{ max_kw = 10, cost_linear = 0.1, cost_quadratic = 0.005 }]

[[agent]]
id = "bob"
bus = "0"
load = [{ kw = { series = "use (kW)" } }]
battery = [{ capacity_kwh = 10, charge_kw = 1, discharge_kw = 1 }]
"""
WIRING = """\
format_version = 1
scheme = "phase-balancing"
currency = "EUR"
horizon = { intervals = 2, minutes = 720, start = "2026-06-01 00:00", timezone = "Europe/Berlin" }
unlisted = "abc"
"""
TIMES = [f"2026-06-0{day} {hour}:00" for day in (1, 2, 3) for hour in ("00", "12")]
METERS = """\
format_version = 1
series = { file = "meters.csv" }
meter = [{ id = "ann", fed = [{ series = "ann export (kW)" }] }, \
{ id = "bob", drawn = [{ series = "bob import (kW)" }] }]
"""


def start(line):
    return subprocess.Popen([COMMAND, *line.split()], stdout=subprocess.DEVNULL)


def run(*lines, status=0):
    for line, process in [(line, start(line)) for line in lines]:
        assert process.wait() == status, line


def write(path, *lines):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("\n".join(lines).rstrip() + "\n")


def inputs():
    write("scenarios/lane/scenario.toml", LANE)
    write(
        "scenarios/lane/forecast.csv",
        "time,use (kW)",
        *(f"{time},{4 + at % 3}" for at, time in enumerate(TIMES)),
    )
    write("scenarios/wiring/scenario.toml", WIRING)
    heading, rows = "time,ann export (kW),bob import (kW)", [f"{time},4,6" for time in TIMES[:4]]
    write("meters/meters.csv", heading, *rows)
    write("meters/gap.csv", heading, rows[0], f"{TIMES[1]},4,", *rows[2:])
    write("meters/meters.toml", METERS)
    write("typed/buses.csv", "bus,kv,p_kw,is_slack", "0,0.4,0,true", "1,0.4,3,", "2,0.4,4,")
    write("typed/lines.csv", "from_bus,to_bus,r_ohm,x_ohm", "0,1,0.02,0.01", "1,2,0.02,0.01")
    run("feeder typed --out feeder")
    shutil.rmtree("typed")


def results():
    market, earlier = "scenarios/lane --simulate --quiet --out", HERE / "v1"
    run(f"run {market} results/market")
    run(f"run {market} results/days --days 2")
    run(f"run {market} failed/not_converged --set market.max_rounds=2", status=1)
    run(f"run {market} results/absent --fault crash:agent=ann,round=2")
    run(f"run {market} results/single_phases --set agent.ann.phase=a --set agent.bob.phase=b")
    run(f"run {market} failed/infeasible --set grid=null --set agent.ann.generator.0.max_kw=1", status=1)
    run(f"run {market} results/promised --fault rogue:agent=ann,mode=refuse,promise=1")
    run("run scenarios/wiring --after results/market --simulate --quiet --out results/after")
    rogue = "--fault rogue:agent=b,mode=noise,round=5 --set market.stopping=proof"
    run(f"run {earlier}/expulsion/scenario --simulate --quiet --out results/expulsion {rogue}")
    run(f"run {earlier}/microgrids/scenario --simulate --quiet --out results/microgrids")
    run(f"run {HERE}/v2/forward/scenario --simulate --quiet --out results/phases")
    killed = start("run scenarios/lane --quiet --out failed/interrupted --fault delay:ms=5000")
    while not Path("failed/interrupted/scenario/scenario.toml").exists():
        assert killed.poll() is None
    killed.kill()
    killed.wait()


def provisioned():
    for name, words in {
        "market": "scenarios/lane --transport bus",
        "microgrids": HERE / "v1/microgrids/scenario",
        "phases": HERE / "v2/forward/scenario",
    }.items():
        case, _, options = str(words).partition(" ")
        run(f"provision {case} provisioned/{name} --port {free_ports(5)[0]} {options}")
        run(*(f"node {home} --quiet" for home in Path(f"provisioned/{name}/participants").iterdir()))


def community():
    run(f"split scenarios/lane community/files --address 127.0.0.1:{free_ports(1)[0]}")
    owners = [f"join community/files/agents/{id} --quiet --out community/{id}" for id in ("ann", "bob")]
    run("host community/files/host --quiet --out community/host", *owners)
    alone = owners[0].replace("community/ann", "community/ann_without_bob")
    run("host community/files/host --quiet --wait 15 --out community/host_without_bob", alone)


def settlements():
    for result in ("results/market", "results/days", "community/host"):
        run(f"settle {result} --meters meters/gap.csv", status=1)
        run(f"settle {result} --meters meters/meters.toml")


if __name__ == "__main__":
    COMMAND, target = (Path(word).absolute() for word in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for step in (inputs, results, provisioned, community, settlements):
            step()
        for logs in [*Path().glob("results/**/participants"), *Path().glob("failed/*/participants")]:
            shutil.rmtree(logs)
        shutil.copytree(scratch, target, ignore=shutil.ignore_patterns(*LEFT_OUT))
