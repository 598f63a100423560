"""Redraws the manual's charts from real runs. `make pictures` runs it, and it needs Chromium."""

import os
import runpy
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import peerwatt

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs/pictures"
BLUE, RED, GREY = "#0072b2", "#d55e00", "#56626f"
ROGUE = "rogue:agent=4,mode=noise,round=10,target=8"
sys.path.insert(0, str(ROOT / "tests"))


def by_round(
    result: peerwatt.Result, kind: str, key: str, factor: float = 1
) -> tuple[list[int], list[float]]:
    """The largest figure of each round."""
    largest: defaultdict[int, float] = defaultdict(float)
    for event in result.events():
        if event["event"] == kind and event.get(key):
            largest[event["round"]] = max(largest[event["round"]], factor * event[key])
    return sorted(largest), [largest[round] for round in sorted(largest)]


def save(figure: Any, name: str) -> None:
    for axes in figure.axes:
        axes.set_xlabel("Round")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PICTURES / name, dpi=90)


def convergence(honest: peerwatt.Result) -> None:
    figure, (power, gap) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained", sharex=True)
    power.semilogy(*by_round(honest, "round", "primal_kw"), color=BLUE)
    power.set(title="Offers come to match the trades", ylabel="Largest imbalance (kW)")
    gap.semilogy(*by_round(honest, "proof", "proven_gap", 100), "o-", color=BLUE, markersize=3)
    gap.axhline(0.1, color=RED, linestyle="--", label="The market may close")
    gap.set(title="The proof tightens", ylabel="Proven gap (%)")
    gap.legend(frameon=False)
    save(figure, "convergence.png")


def rogue() -> None:
    caught = peerwatt.run("ieee37", faults=[ROGUE])
    free = peerwatt.run(
        peerwatt.load("ieee37", {"detection.mode": "off", "market.max_rounds": caught.summary["rounds"]}),
        faults=[ROGUE],
    )
    expelled = next(one["round"] for one in caught.summary["decisions"] if one["action"] == "expel")
    figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
    axes.semilogy(
        *by_round(free, "round", "primal_kw"), color=RED, label="With detection off, it never agrees"
    )
    axes.semilogy(
        *by_round(caught, "round", "primal_kw"), color=BLUE, label="With the supervisor, the rest clear"
    )
    axes.axvline(expelled, color=GREY, linestyle=":", label=f"Agent 4 is expelled in round {expelled}")
    axes.set(title="From round 10, agent 4 sends noise to agent 8", ylabel="Largest imbalance (kW)")
    axes.legend(frameon=False, loc="upper right")
    save(figure, "rogue.png")


def report(honest: peerwatt.Result) -> None:
    from browser_pages import chromium, opened

    with chromium() as browser, opened(browser, peerwatt.report(honest).as_uri(), width=1200) as page:
        feeder = page.locator("section").first.bounding_box()
        top = {"x": 0, "y": 0, "width": 1200, "height": feeder["y"] + feeder["height"] + 16}
        page.screenshot(path=PICTURES / "report.png", full_page=True, clip=top)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        cleared = peerwatt.run("ieee37")
        report(cleared)
        convergence(cleared)
        rogue()
        runpy.run_path(str(ROOT / "examples/sweep.py"))["figure"].savefig(PICTURES / "sweep.png", dpi=90)
