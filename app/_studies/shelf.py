"""A sweep's folder.

Each result is a file in `points`, named by the digest of all that it was made from. A sweep takes up
whichever it finds there, so it may be killed at any moment, or come back with a larger grid.
"""

import hashlib
import io
import json
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from peerwatt import __version__
from peerwatt._studies.point import Work
from peerwatt._studies.study import claim_study
from peerwatt.outcome._files import read_json, write_json
from peerwatt.scenario._load import plain
from peerwatt.schema._errors import InputError

FORMAT_VERSION = 1
ABOUT, TABLE, POINTS = "sweep.json", "sweep.csv", "points"
_NO_FIGURES = {
    *("format_version", "scheme", "case", "headlines", "decisions", "simulated", "transport", "faults"),
    *("run_id", "written", "peerwatt_version", "files", "participants"),
}
_BY_AGENT = {"worse_off"}


def digest(work: Work) -> str:
    basis = json.dumps([__version__, plain(work.scenarios), asdict(work.options), work.days], default=str)
    return hashlib.sha256(basis.encode() + work.plugins).hexdigest()[:20]


def figures(summary: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested keys are joined by dots."""
    for key, value in summary.items():
        if isinstance(value, Mapping) and key not in _BY_AGENT:
            yield from figures(value, f"{prefix}{key}.")
        elif prefix or key not in _NO_FIGURES:
            yield prefix + key, cell(value)


def cell(value: Any) -> Any:
    """What is not a single value is written as JSON."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value if isinstance(value, str | int | float | None) else str(value)


@contextmanager
def shelf(folder: Path, *, force: bool) -> Iterator["Shelf"]:
    with claim_study(folder, ABOUT, FORMAT_VERSION):
        if force:
            shutil.rmtree(folder / POINTS, ignore_errors=True)
        (folder / POINTS).mkdir(exist_ok=True)
        yield Shelf(folder)


class Shelf:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def find(self, name: str, *, verified: bool, kept: bool) -> dict[str, Any] | None:
        """A point's figures, if they hold all that is asked for. A damaged file is as good as none."""
        try:
            stored = read_json(self.folder / POINTS / f"{name}.json")
            found = dict(stored["figures"]) if stored["format_version"] == FORMAT_VERSION else {}
        except (InputError, LookupError, TypeError, ValueError):
            return None
        if not (self.folder / POINTS / name).is_dir():
            found.pop("folder", None)
        needed = {"status", *["verify.ok"] * verified, *["folder"] * kept}
        return found if needed <= found.keys() else None

    def put(self, name: str, answer: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the figures of a runner's answer. The file that makes it count is written last."""
        found = dict(figures(answer["summary"])) | dict(figures(answer.get("verify", {}), "verify."))
        file, kept = self.folder / POINTS / f"{name}.json", self.folder / POINTS / name
        if "archive" in answer:
            file.unlink(missing_ok=True)
            shutil.rmtree(kept, ignore_errors=True)
            with zipfile.ZipFile(io.BytesIO(answer["archive"])) as archive:
                archive.extractall(kept)
            found["folder"] = f"{POINTS}/{name}"
        write_json(file, {"format_version": FORMAT_VERSION, "figures": found})
        return found
