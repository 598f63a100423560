"""Small scenarios and tables for the tests of reading and validation."""

from datetime import datetime, timedelta
from pathlib import Path

import pytest

from peerwatt.scenario._load import parse_scenario
from peerwatt.schema._errors import InputError

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "tests" / "examples"


def market_data(*agents, intervals=2, **sections):
    return {
        "format_version": 1,
        "horizon": {"intervals": intervals},
        "agent": list(agents or [{"id": "a"}]),
    } | sections


def problems_of(function, *args, **kwargs):
    with pytest.raises(InputError) as caught:
        function(*args, **kwargs)
    return caught.value.problems


def only_problem(function, *args, **kwargs):
    (problem,) = problems_of(function, *args, **kwargs)
    return str(problem)


def timed_rows(values, *, start="2024-03-04", minutes=60, spelling="%Y-%m-%d %H:%M"):
    first = datetime.fromisoformat(start)
    rows = (
        f'"{first + timedelta(minutes=minutes * at):{spelling}}",{value}\n' for at, value in enumerate(values)
    )
    return "time,x\n" + "".join(rows)


def series_from(folder, content, *, intervals=2, horizon=(), table=(), reference=(), day=0):
    """What a load's kvar becomes when it names the column x of this table."""
    if content is not None:
        (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    data = market_data(
        {"id": "a", "load": [{"kw": 1, "kvar": {"series": "x", **dict(reference)}}]},
        horizon={"intervals": intervals, **dict(horizon)},
        series={"file": "t.csv", **dict(table)},
    )
    return list(parse_scenario(data, folder, day=day).agent[0].load[0].kvar)
