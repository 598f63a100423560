"""Set a market's result beside no trading, a pool, mid-market sharing and a double auction on the same data.

It writes each one's figures into baselines.csv, what each member pays into members.csv, and each interval's
price into prices.csv.
"""

import argparse
from pathlib import Path
from typing import Any

from peerwatt._console import show, table

_SHOWN = (
    *("mechanism", "total_cost", "saving", "traded_kwh", "self_sufficiency", "self_consumption"),
    *("peak_kw", "fairness", "worse_off"),
)


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "result",
        type=Path,
        metavar="RESULT",
        help="the folder of a market that has cleared, or of several days",
    )
    add("--out", type=Path, metavar="DIR", help="the result folder (default: results/<case>-<time>)")


def main(args: argparse.Namespace) -> int:
    from peerwatt._studies.baselines import compare
    from peerwatt.outcome._stored import open_result

    study = compare(open_result(args.result), args.out)
    rows = study.rows()
    lines = table(_SHOWN, ([_short(row[name]) for name in _SHOWN] for row in rows))
    lines += [f"No figures for {row['mechanism']}: {row['reason']}." for row in rows if row["reason"]]
    lines += [row["note"] for row in rows if row["note"]]
    if past := [row["mechanism"] for row in rows if row["within_limits"] is False]:
        lines.append(f"Past the feeder's limits: {', '.join(past)}.")
    # That a mechanism cannot serve these agents is a finding. Only a solver that gave up is a failure.
    ok = all(row["status"] != "not_converged" for row in rows)
    answer = {"ok": ok, "folder": study.folder, "baselines": rows, "members": study.rows("members")}
    show(args, answer, [*lines, f"Files: {study.folder}"])
    return 0 if ok else 1


def _short(value: Any) -> Any:
    return f"{round(value, 3) + 0.0:,.3f}" if isinstance(value, float) else value
