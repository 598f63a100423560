"""The studies that `peerwatt` exports."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from peerwatt._api import PathLike, _settings
from peerwatt._run import RunOptions
from peerwatt._studies.executors import pool
from peerwatt._studies.grid import points
from peerwatt._studies.plan import Case, Plan
from peerwatt._studies.progress import Progress
from peerwatt._studies.study import Study
from peerwatt._studies.sweep import run_sweep
from peerwatt.outcome._stored import open_result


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
) -> Study:
    """Runs every combination of the values in `vary`, as `peerwatt sweep` does.

    Its keys are those of `set`, and `seed` and `fault`. A function may stand for the case. It is called
    with the other keys, and with `seed` and `day` if it has such parameters. `on_point` sees each row as it
    ends. The same `out` takes up a sweep that was interrupted.
    """
    options = RunOptions(
        seed=seed,
        faults=(faults,) if isinstance(faults, str) else tuple(faults),
        simulate=simulate,
        transport=transport,
        central=central,
        trace=trace,
    )
    plan = Plan(
        case, points(vary), options, _settings(set), no_network, no_supervisor, days, verify, keep or trace
    )
    progress, folder = (
        Progress(plan.points, quiet=quiet, on_point=on_point),
        None if out is None else Path(out),
    )
    return run_sweep(plan, pool(jobs, executor, scheduler), progress, folder, force=force)


def baselines(result: PathLike, *, out: PathLike | None = None) -> Study:
    """Sets a `Result` or its folder beside four other ways of operating, as `peerwatt baselines` does."""
    from peerwatt._studies.baselines import compare  # It imports cvxpy.

    return compare(open_result(result), None if out is None else Path(out))
