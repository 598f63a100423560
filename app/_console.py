"""What commands print with. Answers go to stdout; logs, progress and errors go to stderr."""

import argparse
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from peerwatt.outcome._text import json_text, printable


def show(args: argparse.Namespace, data: Mapping[str, Any], lines: Iterable[str] = ()) -> None:
    """A command's answer: `data` under `--json` (the last call counts), and `lines` for people."""
    args.answer = data
    if not args.json:
        for line in lines:
            print(printable(line))


def say(*lines: str) -> None:
    """Notes and warnings, on stderr."""
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Aligned lines for `show`."""
    cells = [[printable("" if cell is None else cell) for cell in row] for row in (columns, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def print_json(data: Mapping[str, Any]) -> None:
    print(json_text(data), flush=True)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Diverts the descriptor too, which catches C libraries and child processes."""
    import ctypes

    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
