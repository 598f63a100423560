"""The studies that `peerwatt` exports."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from peerwatt._api import PathLike, _settings
from peerwatt._run import RunOptions
from peerwatt._studies.executors import pool
from peerwatt._studies.grid import points
from peerwatt._studies.plan import Case, Plan, packed
from peerwatt._studies.progress import Progress
from peerwatt._studies.study import Study
from peerwatt._studies.sweep import run_sweep
from peerwatt.outcome._stored import open_result
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._registry import passing


def sweep(
    case: Case,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: PathLike | None = None,
    force: bool = False,
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    verify: bool = False,
    keep: bool = False,
    on_point: Callable[[dict[str, Any]], None] | None = None,
    seed: int = 0,
    faults: Sequence[str] = (),
    simulate: bool = True,
    central: bool = False,
    days: int | None = None,
    no_network: bool = False,
    no_supervisor: bool = False,
    transport: str = "bus",
    trace: bool = False,
    set: Mapping[str, Any] | Sequence[str] = (),
    quiet: bool = True,
    plugins: Mapping[str, Any] | None = None,
) -> Study:
    """Runs every combination of the values in `vary`, as `peerwatt sweep` does.

    Its keys are those of `set`, and `seed` and `fault`. A function may stand for the case. It is called
    with the other keys, and with `seed` and `day` if it has such parameters. `on_point` sees each row as it
    ends. The same `out` takes up a sweep that was interrupted. `plugins` are copied to wherever a point runs.
    """
    if plugins and not (simulate or central):
        raise InputError(Problem("", "plugins", "need the simulator", "Or install them as a package"))
    options = RunOptions(
        seed=seed,
        faults=(faults,) if isinstance(faults, str) else tuple(faults),
        simulate=simulate,
        transport=transport,
        central=central,
        trace=trace,
    )
    plan = Plan(
        case,
        points(vary),
        options,
        _settings(set),
        no_network,
        no_supervisor,
        days,
        verify,
        keep or trace,
        packed(plugins),
    )
    progress, folder = (
        Progress(plan.points, quiet=quiet, on_point=on_point),
        None if out is None else Path(out),
    )
    with passing(plugins):
        return run_sweep(plan, pool(jobs, executor, scheduler), progress, folder, force=force)


def baselines(
    result: PathLike, *, out: PathLike | None = None, plugins: Mapping[str, Any] | None = None
) -> Study:
    """Sets a `Result` or its folder beside four other ways of operating, as `peerwatt baselines` does.

    Like `verify`, it needs the devices that `run` was passed as `plugins`.
    """
    from peerwatt._studies.baselines import compare  # It imports cvxpy.

    with passing(plugins or getattr(result, "_plugins", None)):
        return compare(open_result(result), None if out is None else Path(out))
