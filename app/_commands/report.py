"""Write a run's report: one HTML file that works offline. Two folders are set side by side."""

import argparse
from pathlib import Path

from peerwatt._console import show


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a result folder")
    add("other", metavar="DIR2", nargs="?", help="a second one, to compare with")
    add("--out", type=Path, metavar="FILE", help="default: DIR/report.html, or DIR/comparison.html for two")


def main(args: argparse.Namespace) -> int:
    from peerwatt._report import write_report
    from peerwatt.outcome._stored import open_result

    result = open_result(args.folder)
    path = write_report(result, open_result(args.other) if args.other else None, out=args.out)
    show(args, {"ok": True, "report": path}, [f"Report: {path}"])
    return 0
