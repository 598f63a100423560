"""What the four scripts share: their options, their runs, and how a figure or a table is saved."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rcParams
from matplotlib.figure import Figure

import peerwatt

rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
rcParams.update({"axes.titlesize": 10, "legend.fontsize": 8})


class Paper:
    def __init__(self, name: str, about: str | None) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--out", type=Path, default=Path("papers", name), help="the folder to write")
        parser.add_argument("--quick", action="store_true", help="only try the script, on an easier case")
        args = parser.parse_args()
        self.out, self.quick = args.out, args.quick
        self.out.mkdir(parents=True, exist_ok=True)

    def run(self, case: Any, name: str, **options: Any) -> peerwatt.Result:
        """One run that must clear."""
        result = peerwatt.run(case, out=self.out / "runs" / name, force=True, simulate=True, **options)
        if result.status != "converged":
            raise SystemExit(f"{name} did not clear: {result.summary['reason']}")
        return result

    def sweep(self, case: Any, name: str, vary: dict[str, Any], **options: Any) -> list[peerwatt.Result]:
        """Long runs. They use every core, and are not repeated when the script runs again."""
        study = peerwatt.sweep(case, vary, out=self.out / "runs" / name, keep=True, quiet=False, **options)
        if lost := [row["reason"] for row in study.rows() if not row.get("folder")]:
            raise SystemExit(f"{name} failed: {lost[0]}")
        return [peerwatt.open_result(study.folder / row["folder"]) for row in study.rows()]

    @contextmanager
    def figure(self, name: str, title: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
        """Gives its axes in one flat sequence."""
        figure = Figure(figsize=(max(4.4 * columns, 7), 3 * rows + 0.4), layout="constrained")
        figure.suptitle(title + " (only a trial)" * self.quick)
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        figure.savefig(self.out / f"{name}.png", dpi=100)
        print(self.out / f"{name}.png")

    def table(self, name: str, frame: pd.DataFrame) -> None:
        frame.to_csv(self.out / f"{name}.csv")
        print(self.out / f"{name}.csv", frame.to_string(float_format="{:,.4f}".format), sep="\n")


def one_legend(all_axes: Any) -> None:
    """That of the first axes, below the whole figure."""
    handles, labels = all_axes[0].get_legend_handles_labels()
    for axes in filter(lambda axes: axes.get_legend(), all_axes):
        axes.get_legend().remove()
    all_axes[0].figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def events(result: peerwatt.Result, kind: str) -> pd.DataFrame:
    return pd.DataFrame(event for event in result.events() if event["event"] == kind)
