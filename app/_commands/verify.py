"""Judge a result from its files alone: central optimum, balances, device limits, AC power flow.

The folder of a community's host or member holds only a part of the market, so the checks that could not be
made are listed. Settlements are worked out again. Exits 0 if it passes, 1 if it does not, and 2 if the
folder cannot be read.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result folder, or a settlement's")


def main(args: argparse.Namespace) -> int:
    from peerwatt.community._verify_folder import verify_folder

    verdict = verify_folder(Path(args.folder))
    lines = [
        *_figures(verdict.figures),
        *(
            f"Left out as {why}: {', '.join(map(str, ids))}"
            for why in ("absent", "expelled")
            if (ids := verdict.figures.get(why))
        ),
        *(f"Not checked: {check}" for check in verdict.unchecked),
        *(f"FAILED: {failure}" for failure in verdict.failures),
        f"{args.folder} passes." if verdict.ok else f"{args.folder} does not pass.",
    ]
    found = {"failures": list(verdict.failures), "unchecked": list(verdict.unchecked)}
    show(args, {"ok": verdict.ok, **verdict.figures, **found}, lines)
    return 0 if verdict.ok else 1


def _figures(figures: Mapping[str, Any]) -> list[str]:
    single = {name: value for name, value in figures.items() if isinstance(value, int | float | str)}
    width = max(map(len, single), default=0)
    return [f"{name:{width}}  {_figure(name, value)}" for name, value in single.items()]


def _figure(name: str, value: float | str) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{100 * value:.3g} %" if name in ("gap", "proven_gap", "max_loading") else f"{value:.6g}"
