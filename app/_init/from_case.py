"""Copies a case with its comments, its tables, its networks and the notice of its data."""

import re
import shutil
from collections.abc import Iterator, MutableMapping
from functools import reduce
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit

from peerwatt.readers._networks import read_feeder
from peerwatt.readers._networks.pair import write_feeder
from peerwatt.readers._text import read_text
from peerwatt.scenario._cases import CASES, NOTICE, SCENARIO_FILE, find_case
from peerwatt.scenario._common import FeederSection
from peerwatt.scenario._load import load_scenario, references
from peerwatt.scenario._resolver import locate
from peerwatt.schema._writing import write_text


def copy_case(case: str, folder: Path) -> None:
    file = find_case(case)
    scenario = load_scenario(file)
    document = tomlkit.parse(read_text(file))
    feeders = [
        reduce(_child, loc, document) for loc, each in scenario.sections() if isinstance(each, FeederSection)
    ]
    names: dict[Path, str] = {}
    for table, key in _paths(document, feeders):
        source = locate(file.parent, str(table[key])).resolve()
        if source not in names:
            names[source] = _free_name(folder, source, is_network=key == "path")
            if key == "path":
                write_feeder(read_feeder(source), folder / names[source])
            else:
                shutil.copyfile(source, folder / names[source])
        table[key] = names[source]
    text = re.sub(rf"\.\./\S*{NOTICE.name}", NOTICE.name, tomlkit.dumps(document))
    write_text(folder / SCENARIO_FILE, text)
    if notices := _notices([file.resolve(), *names]):
        write_text(folder / NOTICE.name, "\n".join(map(read_text, notices)))


def _notices(sources: list[Path]) -> list[Path]:
    """That of the built-in data if any is used, and those that lie beside the sources."""
    built_in = [NOTICE.resolve() for source in sources if source.is_relative_to(CASES.resolve())]
    beside = [source.with_name(NOTICE.name) for source in sources]
    return [notice for notice in dict.fromkeys(built_in + beside) if notice.is_file()]


def _child(node: Any, part: str | int) -> Any:
    return node[part]


def _paths(document: Any, feeders: list[Any]) -> Iterator[tuple[MutableMapping[str, Any], str]]:
    tables = [document.get("series", {}), document.get("agent_table", {}), *references(document)]
    yield from ((table, "file") for table in tables if "file" in table)
    yield from ((table, "path") for table in feeders if "path" in table)


def _free_name(folder: Path, source: Path, *, is_network: bool) -> str:
    stem, suffix = source.stem, "" if is_network else source.suffix
    names = (f"{stem}{'' if number == 1 else f'-{number}'}{suffix}" for number in count(1))
    return next(name for name in names if not (folder / name).exists())
