"""The functions that `peerwatt` exports. Bad input raises `InputError`; a run that fails is a `Result`."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from peerwatt.community._verify_folder import verify_folder
from peerwatt.outcome import _stored
from peerwatt.outcome._files import read_table
from peerwatt.outcome._scheme import Status, Verdict
from peerwatt.scenario._common import ScenarioBase
from peerwatt.scenario._load import load_scenario, parse_scenario, plain
from peerwatt.scenario._store import with_settings
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._registry import passing

if TYPE_CHECKING:
    import pandas

PathLike: TypeAlias = str | os.PathLike[str]


class Result:
    """A result folder. `run` and `open_result` make these."""

    def __init__(self, stored: _stored.StoredResult, _plugins: Mapping[str, Any] | None = None) -> None:
        self._plugins = dict(_plugins or {})
        # Absolute, so that it survives a change of working directory.
        self._stored = _stored.StoredResult(stored.folder.absolute(), stored.summary)

    def __repr__(self) -> str:
        return f"<Result {self.status} after {self.summary['rounds']} rounds, in {self.folder}>"

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def folder(self) -> Path:
        return self._stored.folder

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return self._stored.summary

    @property
    def status(self) -> Status:
        """Only `converged` means that the market cleared."""
        status: Status = self.summary["status"]
        return status

    @property
    def scenario(self) -> ScenarioBase:
        """The scenario as it was run, which `run` accepts again."""
        return self._stored.scenario

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `rows` and `frame` take, such as `trades`."""
        return tuple(name[:-4] for name in self.summary.get("files", ()) if name.endswith(".csv"))

    def rows(self, table: str) -> list[dict[str, Any]]:
        """One dictionary a row. Ids are text, even where they look like numbers; empty cells are None."""
        columns = self._columns(table)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def frame(self, table: str) -> "pandas.DataFrame":
        """The same as a pandas frame. It needs the extra `peerwatt[pandas]`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Result.frame needs pandas: pip install 'peerwatt[pandas]'") from error
        return pandas.DataFrame(self._columns(table))

    def events(self) -> Iterator[dict[str, Any]]:
        """The structured log, in order of time."""
        return self._stored.events()

    def _columns(self, table: str) -> dict[str, list[Any]]:
        from peerwatt.outcome._files import typed_columns

        name = table.removesuffix(".csv")
        if name not in self.tables:
            remedy = f"It has {', '.join(self.tables) or 'none'}"
            raise InputError(Problem(str(self.folder), "", f"has no table {table!r}", remedy))
        return typed_columns(read_table(self.folder / f"{name}.csv"))


def load(
    case: PathLike, overrides: Mapping[str, Any] | None = None, *, day: int | None = None
) -> ScenarioBase:
    """Reads a built-in case, a scenario file, or a folder that holds `scenario.toml`.

    `overrides` does what `--set` does: `{"market.max_rounds": 50}`. None removes a key.
    `day` moves the series tables on by that many horizons. Whole days then follow the local calendar.
    """
    return load_scenario(os.fspath(case), _settings(overrides or {}), day=day)


def _settings(overrides: Mapping[str, Any] | Sequence[str]) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={_toml(plain(value))}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return (
        repr(float(value)) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
    )


def build(data: Mapping[str, Any], base: PathLike = ".") -> ScenarioBase:
    """Makes a scenario from the keys that a scenario file has. Paths in it are relative to `base`.

    Arrays and pandas series may stand for lists, and `format_version` may be left out.
    """
    return parse_scenario({"format_version": 1, **data}, base=Path(base))


def run(
    scenario: ScenarioBase | PathLike | Callable[[int], ScenarioBase],
    *,
    out: PathLike | None = None,
    force: bool = False,
    seed: int = 0,
    faults: Sequence[str] = (),
    simulate: bool = False,
    after: PathLike | None = None,
    warm: PathLike | None = None,
    days: int | None = None,
    on_event: Callable[[dict[str, Any]], None] | None = None,
    transport: str = "bus",
    central: bool = False,
    trace: bool = False,
    set: Mapping[str, Any] | Sequence[str] = (),
    no_network: bool = False,
    no_supervisor: bool = False,
    report: bool = False,
    quiet: bool = True,
    plugins: Mapping[str, Any] | None = None,
) -> Result:
    """Runs a scenario, or whatever `load` takes, as `peerwatt run` does, and returns when it has ended.

    `set` takes the overrides of `load`, or the texts of `--set`. It shows progress only with `quiet=False`.
    `on_event` sees each event of the log as it happens, and should return quickly.
    `plugins` holds devices, penalty rules, detectors and rogues by name, for `simulate` or `central`.

    With `days`, it clears successive markets. A case or a file moves on through its series, a loaded
    scenario is repeated as it is, and a function is asked for the scenario of each day, counted from 0.
    """
    from peerwatt._days import run_days
    from peerwatt._progress import Progress
    from peerwatt._run import RunOptions, run_scenario

    if plugins and not (simulate or central):
        remedy = "Give simulate=True, or install them as a package"
        raise InputError(Problem("", "plugins", "cannot reach other processes", remedy))
    options = RunOptions(
        out=None if out is None else Path(out),
        force=force,
        seed=seed,
        faults=(faults,) if isinstance(faults, str) else tuple(faults),
        simulate=simulate,
        after=None if after is None else Path(after),
        warm=None if warm is None else Path(warm),
        transport=transport,
        central=central,
        trace=trace,
    )

    def scenario_of(day: int) -> ScenarioBase:
        if isinstance(scenario, ScenarioBase) or callable(scenario):
            own = with_settings(scenario(day) if callable(scenario) else scenario, _settings(set))
        else:
            own = load_scenario(os.fspath(scenario), _settings(set), day=None if days is None else day)
        own = own.without_manager() if no_network else own
        return own.without_supervisor() if no_supervisor else own

    with passing(plugins), nullcontext() if quiet else Progress() as progress:

        def hear(event: dict[str, Any]) -> None:
            if progress:
                progress.event(event)
            if on_event:
                on_event(event)

        hooks: dict[str, Any] = (
            {"on_start": progress.start, "on_event": hear} if progress else {"on_event": on_event}
        )
        if days is None:
            result = Result(run_scenario(scenario_of(0), options, **hooks), plugins)
        else:
            result = Result(run_days(scenario_of, days, options, **hooks), plugins)
    if result.status == "interrupted":
        # The folder is complete. Ctrl-C must still stop a script that runs one case after another.
        raise KeyboardInterrupt(f"the run was interrupted; its files are in {result.folder}")
    if report:
        from peerwatt._report import write_report

        write_report(result._stored)
    return result


def open_result(folder: PathLike) -> Result:
    """Opens a stored result, whatever its status."""
    return Result(_stored.open_result(folder))


def verify(result: PathLike, *, plugins: Mapping[str, Any] | None = None) -> Verdict:
    """Judges a `Result`, a result folder or a settlement from its files, as `peerwatt verify` does.

    It needs the devices that `run` was passed as `plugins`. The `Result` of that run remembers them.
    """
    with passing(plugins or getattr(result, "_plugins", None)):
        return verify_folder(Path(result))


def report(result: PathLike, other: PathLike | None = None, *, out: PathLike | None = None) -> Path:
    """Writes the HTML report of one result, or of two side by side, and returns its path."""
    from peerwatt._report import write_report

    second = None if other is None else _stored.open_result(other)
    return write_report(_stored.open_result(result), second, out=None if out is None else Path(out))
