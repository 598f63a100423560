"""A community's host and owners, each as a process of its own on loopback."""

import json
import subprocess
from contextlib import ExitStack

from deployed_runs import PEERWATT, peerwatt
from free_ports import free_ports

PLANTED = {
    "ann": {
        "sell_price": 0.0713579246,
        "cost_linear": 0.1123581321,
        "cost_quadratic": 0.0031415926,
        "max_kw": 27.182818284,
    },
    "bob": {
        "buy_price": 0.3314159265,
        "peak_price": 0.0161803398,
        "capacity_kwh": 14.142135623,
        "wear_cost": 0.0173205080,
    },
    "cy": {"utility_linear": 0.2869604401, "utility_quadratic": 0.0057721566, "max_kw": 22.360679774},
}
VILLAGE = """
format_version = 1
currency = "EUR"
horizon = {{ intervals = 3, start = "2025-06-01 12:00" }}
grid = {{ buy_price = 0.3, sell_price = 0.05 }}
market = {{ trade_fee = 0.002, distance_fee = 0.01 }}

[feeder.network]
slack = "0"
buses = [{{ id = "0", kv = 0.4 }}, {{ id = "1", kv = 0.4 }}, {{ id = "2", kv = 0.4 }}]
lines = [
    {{ from_bus = "0", to_bus = "1", r_ohm = 0.02, x_ohm = 0.01, rating_a = 250 }},
    {{ from_bus = "1", to_bus = "2", r_ohm = 0.02, x_ohm = 0.01, rating_a = 25 }},
]

[[agent]]
id = "ann"
bus = "2"
sell_price = {ann[sell_price]}

[[agent.generator]]
max_kw = {ann[max_kw]}
cost_linear = {ann[cost_linear]}
cost_quadratic = {ann[cost_quadratic]}

[[agent]]
id = "bob"
bus = "1"
buy_price = {bob[buy_price]}
peak_price = {bob[peak_price]}
load = [{{ kw = [4, 6, 16] }}]

[[agent.battery]]
capacity_kwh = {bob[capacity_kwh]}
charge_kw = 3
discharge_kw = 3
wear_cost = {bob[wear_cost]}

[[agent]]
id = "cy"
bus = "1"

[[agent.flexible_load]]
max_kw = {cy[max_kw]}
utility_linear = {cy[utility_linear]}
utility_quadratic = {cy[utility_quadratic]}
""".format(**PLANTED)


def village(folder):
    (folder / "village.toml").write_text(VILLAGE)
    return folder / "village.toml"


def split(case, folder, *words):
    assert peerwatt("split", case, folder, "--address", f"127.0.0.1:{free_ports(1)[0]}", *words) == 0
    return folder


class Day(ExitStack):
    """Each party's result is `out/NAME`, and its log `out/NAME.log`. What runs at the end is killed."""

    def __init__(self, folder, out):
        super().__init__()
        self.folder, self.out, self.running = folder, out, {}
        out.mkdir(parents=True, exist_ok=True)

    def start(self, name, *words, prefix=(), env=None):
        command, home = ("host", "host") if name == "host" else ("join", f"agents/{name}")
        log = self.enter_context((self.out / f"{name}.log").open("a"))
        words = [*prefix, *PEERWATT, command, self.folder / home, "--out", self.out / name, *words]
        self.running[name] = process = subprocess.Popen(
            list(map(str, words)), stdout=log, stderr=log, env=env
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def ended(self, *names):
        """Their exit statuses."""
        return [self.running[name].wait(timeout=600) for name in names or self.running]

    def log(self, name):
        return (self.out / f"{name}.log").read_text()

    def summary(self, name):
        return json.loads((self.out / name / "summary.json").read_text())

    def clear(self, *owners, words=()):
        for name in ("host", *owners):
            self.start(name, *words)
        assert not any(self.ended()), {name: self.log(name)[-1500:] for name in self.running}
        return self.summary("host")
