"""The built-in cases, and what the `CASE` of a command means."""

import tomllib
from pathlib import Path

from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._wording import closest, listing, show

SCENARIO_FILE = "scenario.toml"
CASES = Path(__file__).parent / "cases"
FEEDERS = CASES / "_feeders"
PROFILES = CASES / "_profiles"
NOTICE = CASES / "NOTICE.md"


def case_names() -> list[str]:
    return sorted(file.parent.name for file in CASES.glob(f"*/{SCENARIO_FILE}"))


def find_case(case: str | Path) -> Path:
    """The scenario file. One of the user's own comes before a built-in case of the same name."""
    path = Path(case).expanduser()
    try:
        file = path / SCENARIO_FILE if path.is_dir() else path
        if file.exists():
            return file
    except OSError as error:
        raise InputError(
            Problem(str(case), "", f"cannot be read: {error.strerror}", "Check the path")
        ) from None
    names = case_names()
    if str(case) in names:
        return CASES / str(case) / SCENARIO_FILE
    if path.is_dir():
        raise InputError(Problem(str(case), "", f"holds no {SCENARIO_FILE}", "Name the scenario file itself"))
    match = closest(str(case), names)
    remedy = (
        f"Did you mean {show(match)}?" if match else f"The built-in cases are {listing(names, len(names))}"
    )
    raise InputError(Problem(str(case), "", "is neither a built-in case nor a file or folder", remedy))


def describe_cases() -> list[dict[str, str]]:
    """Each built-in case's name, scheme and description, without loading its data."""
    cases = []
    for name in case_names():
        data = tomllib.loads((CASES / name / SCENARIO_FILE).read_text(encoding="utf-8"))
        cases.append({"name": name, "scheme": data["scheme"], "description": data.get("description", "")})
    return cases
