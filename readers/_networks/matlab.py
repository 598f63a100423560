"""The arithmetic of a MATLAB case file, worked out without running it.

Assignments of numbers, matrices and their parts are understood, and `if` on a known value. Anything else
makes its target `Unknown`, which matters only if the network depends on it, or else is refused.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.readers._networks.matlab_expression import NotUnderstood, assign, evaluate
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import show

# A quote right after a value is a transpose.
_PIECES = re.compile(
    r"""(?P<skip>^[ \t]*[%\#]\{[ \t]*$.*?^[ \t]*[%\#]\}[ \t]*$|[%\#][^\n]*|\.\.\.[^\n]*\n?)
    |(?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*")
    |(?P<open>[\[({])|(?P<close>[\])}])|(?P<end>[;,\n])|[^%\#'"\[\](){};,\n.]+(?:\.(?!\.\.)[^%\#'"\[\](){};,\n.]*)*|.""",
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)
_ASSIGNMENT = re.compile(
    r"(\[[\w\s,~]*\]|[A-Za-z][\w.]*)\s*([({][^=]*(?:[=~<>]=[^=]*)*)?=(?!=)(.*)", re.DOTALL
)
_HARMLESS = re.compile(r"(clc|close|format|disp|fprintf|warning|clear(?=( all)?$))\b|[\w.]+$")
_BLOCKS = ("if", "for", "while", "switch", "try")
_REMEDY = "peerwatt runs no code. Load the case in MATPOWER and write it out again with savecase"


@dataclass(frozen=True)
class Unknown:
    line: int
    cause: str

    def error(self, path: Path) -> InputError:
        return InputError(Problem(str(path), f"line {self.line}", self.cause, _REMEDY))


class MatlabScript:
    """`constants` gives, for a function such as idx_bus, the names and values that it returns."""

    def __init__(self, path: Path, text: str, constants: Mapping[str, Mapping[str, int]]) -> None:
        self.path = path
        self.variables: dict[str, Any] = {}
        self.outputs: Sequence[str] = ()
        """What the file's function returns."""
        self._constants = constants
        # For each open block: whether it runs now, and whether one of its branches has.
        self._blocks: list[tuple[bool, bool]] = []
        for line, statement in _statements(path, text):
            try:
                if not self._step(line, statement):
                    break
            except NotUnderstood as error:
                raise Unknown(line, str(error)).error(path) from None

    def _step(self, line: int, statement: str) -> bool:
        """False once the file's first function is over."""
        word, rest = re.split(r"(?![A-Za-z_0-9])", statement, maxsplit=1)
        running = all(now for now, _ in self._blocks)
        if word == "function":
            if self.outputs or self.variables:
                return False
            self.outputs = re.findall(r"\w+", rest.partition("=")[0])
        elif word in ("end", "endif", "endfor", "endwhile", "endfunction"):
            del self._blocks[-1:]
        elif word in ("else", "elseif") and self._blocks:
            taken = self._blocks.pop()[1]
            now = not taken and (word == "else" or self._holds(rest))
            self._blocks.append((now, taken or now))
            return self._step(line, rest.strip()) if word == "else" and rest.strip() else True
        elif word in _BLOCKS:
            if running and word != "if":
                raise NotUnderstood(f"`{word}` is not supported")
            now = running and self._holds(rest)
            self._blocks.append((now, now or not running))
        elif running:
            if word == "return":
                return False
            self._execute(line, statement)
        return True

    def _holds(self, condition: str) -> bool:
        value = evaluate(condition, self.variables)
        return bool(value.size and value.all())

    def _execute(self, line: int, statement: str) -> None:
        if statement == "define_constants":
            for names in self._constants.values():
                self._define(list(names), names)
        elif match := _ASSIGNMENT.fullmatch(statement):
            self._assign(line, match[1], match[2], match[3].strip())
        elif not _HARMLESS.match(statement) or (statement.isidentifier() and self._is_script(statement)):
            raise NotUnderstood(f"{show(statement)} is a command, which might change the network")

    def _is_script(self, name: str) -> bool:
        shown = any(known.partition(".")[0] == name for known in self.variables)
        return not shown and name not in ("clc", "clear", "close", "format")

    def _assign(self, line: int, target: str, index: str | None, source: str) -> None:
        names = re.findall(r"[\w.~]+", target)
        if (function := source.removesuffix("()")) in self._constants:
            self._define(names, self._constants[function])
            return
        try:
            if len(names) != 1:
                raise NotUnderstood(f"{show(source)} is not supported")
            value = evaluate(source, self.variables)
            self.variables[names[0]] = assign(names[0], index, value, self.variables) if index else value
        except NotUnderstood as error:
            # A struct that is replaced takes its fields with it.
            fields = [known for known in self.variables if known.partition(".")[0] in names]
            self.variables.update(dict.fromkeys(names + fields, Unknown(line, str(error))))

    def _define(self, names: Sequence[str], values: Mapping[str, int]) -> None:
        for name, value in zip(names, values.values(), strict=False):
            self.variables[name] = np.full((1, 1), float(value))


def _statements(path: Path, text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line that it starts on."""
    pieces: list[str] = []
    depth, line, first = 0, 1, 1
    for match in _PIECES.finditer(text + "\n"):
        kind, piece = match.lastgroup, match[0]
        depth += (kind == "open") - (kind == "close")
        if kind == "end" and depth <= 0:
            if pieces:
                yield first, "".join(pieces).strip()
            pieces, depth = [], 0
        elif pieces or (kind != "skip" and piece.strip()):
            first = first if pieces else line
            pieces.append(" " if kind == "skip" else piece)
        line += piece.count("\n")
    if pieces:
        problem = Problem(
            str(path), f"line {first}", "a bracket is never closed", "The file may be cut short"
        )
        raise InputError(problem)
