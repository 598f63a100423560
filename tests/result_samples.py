"""Small markets for the tests of result folders, commands and pages."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from peerwatt._cli import main
from peerwatt.scenario._cases import FEEDERS

EXAMPLES = Path(__file__).parent / "examples"
REGRESSIONS = Path(__file__).parent / "regressions"
"""Markets that once went wrong, or that tests rely on, each written out in full."""
TWO_AGENTS = str(EXAMPLES / "two-agents")
CONGESTED = str(EXAMPLES / "congested-line")
AWKWARD_IDS = (
    "</script><script>hacked=1</script><img src=x onerror=hacked=1>",
    "=cmd()|' /C calc'!A0",
    "../../outside",
    '<a href="//example.invalid">%{x}</a>',
    "007",
)


def market(ids):
    """The first agent generates and the others consume, each more than the last."""
    seller, *buyers = ids
    return {
        "horizon": {"intervals": 3},
        "grid": {"buy_price": 0.3, "sell_price": 0.1},
        "agent": [
            {"id": seller, "generator": [{"max_kw": 50, "cost_quadratic": 0.002, "cost_linear": 0.12}]},
            *({"id": id, "load": [{"kw": [size, 2 * size, 1]}]} for size, id in enumerate(buyers, 1)),
        ],
    }


def street(count):
    """A day of loads and some PV, on the first buses of the 141-bus feeder."""
    hours = np.arange(24)
    sun = np.sin((hours - 6) * np.pi / 12).clip(min=0)
    agents = [
        {"id": str(bus), "bus": str(bus), "load": [{"kw": 30 + 20 * np.sin(hours / 4 + bus)}]}
        | ({"pv": [{"kw": (100 + bus) * sun}]} if bus % 3 == 2 else {})
        for bus in range(1, count + 1)
    ]
    return {
        "horizon": {"intervals": 24},
        "grid": {"buy_price": 0.3, "sell_price": 0.1},
        "feeder": {"path": FEEDERS / "khodr141", "rating_a": 300},
        "agent": agents,
    }


def answer(capfd, *words):
    """A command's exit status and the one object that it printed."""
    capfd.readouterr()
    status = main([*map(str, words), "--json"])
    return status, json.loads(capfd.readouterr().out)


def start(*words, **options):
    """The real command, in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "peerwatt", *map(str, words)], **pipes | options)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
