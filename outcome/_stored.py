"""A result folder, read back."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from peerwatt.outcome._events import read_events
from peerwatt.outcome._files import damaged, read_json, read_rows
from peerwatt.outcome._folder import FORMAT_VERSION, SCENARIO, SUMMARY, UNFINISHED, is_running, is_summary
from peerwatt.outcome._scheme import Status
from peerwatt.protocol._record import Event
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    from peerwatt.scenario._common import ScenarioBase

HOST, MEMBER = "host", "member"
_SHAPES: dict[str, Any] = {
    "scheme": str,
    "rounds": int,
    "total_cost": int | float | None,
    "traded_kwh": int | float | None,
    "participants": list,
    "messages": dict,
    "cut_links": list,
    "expelled": list,
    "absent": list,
}


@dataclass(frozen=True)
class StoredResult:
    """A file that is missing or damaged raises `InputError` when it is asked for."""

    folder: Path
    summary: dict[str, Any]

    @cached_property
    def scenario(self) -> "ScenarioBase":
        from peerwatt.scenario._load import load_scenario

        path = self.folder / SCENARIO / "scenario.toml"
        if not path.is_file():
            raise damaged(path, "is missing")
        return load_scenario(str(path))

    @property
    def run_id(self) -> str:
        return str(self.summary.get("run_id", ""))

    @property
    def verify_keys(self) -> dict[str, str]:
        """Each participant's public Ed25519 key, in hexadecimal."""
        return {one["id"]: one["verify_key"] for one in self.summary["participants"] if one.get("verify_key")}

    @property
    def of_days(self) -> bool:
        """Whether it holds successive markets, each in a folder of its own."""
        return "days_cleared" in self.summary

    @property
    def of_replay(self) -> bool:
        return "replay" in self.summary

    @property
    def central(self) -> bool:
        """Whether one solver made it, so that nobody has signed anything."""
        return self.summary.get("central") is True

    @property
    def side(self) -> str | None:
        """In a community, whose result it is: the `host`'s or a `member`'s."""
        return self.summary.get("side")

    def has(self, name: str) -> bool:
        return (self.folder / name).is_file()

    def rows(self, name: str) -> list[dict[str, str]]:
        """The rows of a table such as `trades.csv`. A number that does not apply is an empty cell."""
        return read_rows(self.folder / name)

    def document(self, name: str) -> Any:
        return read_json(self.folder / name)

    def events(self) -> Iterator[Event]:
        return read_events(self.folder)


def open_result(folder: str | os.PathLike[str]) -> StoredResult:
    """Also opens what a killed run left behind, whose status is `interrupted`."""
    path = Path(folder)
    if path.name == SUMMARY and path.is_file():
        path = path.parent
    if not path.is_dir():
        raise InputError(Problem(str(path), "", "is not a folder", "Give the folder that a run wrote"))
    if (path / SUMMARY).exists():
        return StoredResult(path, read_summary(path / SUMMARY))
    if is_running(path):
        raise InputError(Problem(str(path), "", "its run is under way", "Follow it with `peerwatt watch`"))
    if (path / UNFINISHED).exists():
        return StoredResult(path, read_summary(path / UNFINISHED))
    raise InputError(Problem(str(path), "", f"holds no {SUMMARY}", "Give the folder that a run wrote"))


def read_summary(path: Path) -> dict[str, Any]:
    summary: dict[str, Any] = read_json(path)
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        message = f"is {version}, and this peerwatt reads results up to {FORMAT_VERSION}"
        raise InputError(Problem(str(path), "format_version", message, "Upgrade peerwatt"))
    if not is_summary(summary) or version != FORMAT_VERSION:
        raise damaged(path, "is not the summary of a peerwatt run")
    if summary["status"] not in get_args(Status):
        raise damaged(path, f"{summary['status']!r} is not a status", "status")
    for key, shape in _SHAPES.items():
        if not isinstance(summary.get(key, ...), shape):
            raise damaged(path, "is missing or of the wrong type", key)
    if not all(isinstance(one, dict) and "id" in one for one in summary["participants"]):
        raise damaged(path, "has an entry without an id", "participants")
    return summary
