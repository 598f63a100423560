"""What a study returns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from peerwatt.outcome._files import damaged, read_json, write_json
from peerwatt.outcome._folder import holding
from peerwatt.outcome._scheme import Table
from peerwatt.schema._errors import InputError, Problem

if TYPE_CHECKING:
    import pandas

Row: TypeAlias = dict[str, Any]


class Study:
    """The tables that `sweep` or `baselines` made. Each is also a CSV file in `folder`."""

    def __init__(self, folder: Path, tables: Mapping[str, Table]) -> None:
        self._folder, self._tables = folder.absolute(), dict(tables)

    def __repr__(self) -> str:
        return f"<Study of {len(self._table(None).rows)} rows, in {self.folder}>"

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `rows` and `frame` take. The first is their default."""
        return tuple(self._tables)

    def rows(self, table: str | None = None) -> list[dict[str, Any]]:
        """One dictionary a row. Empty cells are None."""
        own = self._table(table)
        return [dict(zip(own.columns, row, strict=True)) for row in own.rows]

    def frame(self, table: str | None = None) -> "pandas.DataFrame":
        """The same as a pandas frame. It needs the extra `peerwatt[pandas]`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("Study.frame needs pandas: pip install 'peerwatt[pandas]'") from error
        return pandas.DataFrame(self.rows(table))

    def _table(self, table: str | None) -> Table:
        name = self.tables[0] if table is None else table.removesuffix(".csv")
        if name not in self._tables:
            remedy = f"It has {', '.join(self.tables)}"
            raise InputError(Problem(str(self.folder), "", f"has no table {table!r}", remedy))
        return self._tables[name]


def table_of(rows: Sequence[Row]) -> Table:
    """With every column that any row has, in the order in which they are met."""
    columns = tuple(dict.fromkeys(name for row in rows for name in row))
    return Table(columns, [[row.get(name) for name in columns] for row in rows])


@contextmanager
def claim_study(folder: Path, about: str, version: int) -> Iterator[None]:
    """Holds a folder that is empty, or that the JSON file `about` shows to be of the same kind of study."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"cannot hold a study ({error.strerror})"
        raise InputError(Problem(str(folder), "", message, "Give another --out")) from None
    with holding(folder):
        if (path := folder / about).exists():
            found = read_json(path, remedy := "Give another --out")
            stated = found.get("format_version") if isinstance(found, dict) else None
            if type(stated) is not int:
                raise damaged(path, "was not written by peerwatt", remedy=remedy)
            if stated > version:
                message = f"is {stated}, and this peerwatt reads up to {version}"
                raise damaged(path, message, "format_version", "Upgrade peerwatt")
        elif any(not entry.name.startswith(".") for entry in folder.iterdir()):
            message, remedy = "holds files of something else", "Give an empty or a new folder as --out"
            raise InputError(Problem(str(folder), "", message, remedy))
        else:
            write_json(path, {"format_version": version})
        yield
