"""Bad input, told apart from our own bugs and from a peer's violations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input: where it is, what it is, and what to do."""

    file: str
    key: str
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        place = "".join(f"{part}: " for part in (self.file, self.key) if part)
        return f"{place}{self.message}" + (f". {self.remedy}" if self.remedy else "")


class InputError(Exception):
    """Everything that is wrong with a scenario, a file or an option. Commands exit 2 on it."""

    def __init__(self, problems: Problem | Iterable[Problem]) -> None:
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        super().__init__("\n".join(map(str, self.problems)))

    def __reduce__(self) -> tuple[type[Self], tuple[tuple[Problem, ...]], dict[str, object]]:
        """So that it comes whole out of a pool of processes."""
        return type(self), (self.problems,), vars(self)
