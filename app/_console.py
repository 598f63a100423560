"""What commands print with. Answers go to stdout; logs, progress and errors go to stderr."""

import argparse
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from peerwatt.outcome._text import json_text, printable


def show(args: argparse.Namespace, data: Mapping[str, Any], lines: Iterable[str] = ()) -> None:
    """A command's answer: `data` under `--json` (the last call counts), and `lines` for people."""
    args.answer = data
    if not args.json:
        for line in lines:
            print(printable(line))


def show_now(args: argparse.Namespace, data: Mapping[str, Any], lines: Iterable[str] = ()) -> None:
    """The same for a command that then goes on, such as a server. It cannot be taken back."""
    show(args, data, lines)
    sys.stdout.flush()
    if args.json:
        args.json_out.write(data)


def say(*lines: str) -> None:
    """Notes and warnings, on stderr."""
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Aligned lines for `show`."""
    cells = [[printable("" if cell is None else cell) for cell in row] for row in (columns, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


class JsonOut:
    """While it is open, stdout takes one JSON object, and all else that is printed goes to stderr.

    The descriptor is diverted too, which catches C libraries and child processes.
    """

    def __enter__(self) -> Self:
        self._stdout, self._written = sys.stdout, False
        self._stdout.flush()
        self._descriptor = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        return self

    def write(self, data: Mapping[str, Any]) -> None:
        """Only the first call counts."""
        if self._written:
            return
        text, self._written = json_text(data), True
        self._restore()
        try:
            print(text, file=self._stdout, flush=True)
        finally:
            os.dup2(2, 1)

    def __exit__(self, *_: object) -> None:
        sys.stdout = self._stdout
        self._restore()
        os.close(self._descriptor)

    def _restore(self) -> None:
        import ctypes

        # What still waits in a buffer must come out while the descriptor leads to stderr.
        self._stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(self._descriptor, 1)
