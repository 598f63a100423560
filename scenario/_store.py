"""Writes a validated scenario as one file that needs no other, and that loads to an equal scenario."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from peerwatt.scenario._cases import SCENARIO_FILE
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._load import fields_of, parse_scenario, plain
from peerwatt.schema._values import Section
from peerwatt.schema._writing import naming

_HEADING = (
    "# A resolved scenario: its series and its network are written in, and every default is spelt out.\n"
)
_NUMBER_LIST = re.compile(r"\[\n((?: +-?\d[\d.e+-]*,\n)+) *\]")


def save_scenario(scenario: ScenarioBase, folder: Path) -> Path:
    """Returns the file. It appears whole or not at all."""
    text = toml_text(_table(scenario))
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{SCENARIO_FILE}.partial"
    with naming(folder / SCENARIO_FILE):
        partial.write_text(_HEADING + text, encoding="utf-8")
    return partial.replace(folder / SCENARIO_FILE)


def with_settings(scenario: ScenarioBase, settings: Sequence[str]) -> ScenarioBase:
    """What `--set` would make of its stored file."""
    return parse_scenario(_table(scenario), overrides=settings) if settings else scenario


def toml_text(data: dict[str, Any]) -> str:
    """With each list of numbers on one line."""
    return _NUMBER_LIST.sub(lambda match: f"[{' '.join(match[1].split())[:-1]}]", tomli_w.dumps(data))


def _table(model: BaseModel) -> dict[str, Any]:
    """A section keeps its defaults, so that a later version's cannot change a stored result."""
    fields = type(model).model_fields
    return {
        key: _value(value)
        for key, value in fields_of(model).items()
        if value is not None
        and not (
            key in fields and value == fields[key].default and (value == () or not isinstance(model, Section))
        )
    }


def _value(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return _table(value)
    if isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
        return [_table(each) for each in value]
    return plain(value)
