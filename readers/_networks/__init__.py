"""Network files in, a `Feeder` out. Reading runs nothing from a file and writes nothing beside it."""

from importlib import import_module
from pathlib import Path

from peerwatt.feeder._model import Feeder
from peerwatt.readers._networks.pair import read_pair, table_file, write_feeder
from peerwatt.readers._networks.reading import Imported
from peerwatt.schema._errors import InputError, Problem

__all__ = ["read_feeder", "read_network", "write_feeder"]

_READERS = {".m": "matpower", ".json": "pandapower", ".dss": "opendss"}
_FORMATS = (
    "Give a folder with buses.csv and lines.csv, or a MATPOWER .m, pandapower .json or OpenDSS .dss file"
)


def read_feeder(path: Path | str) -> Feeder:
    """Read the network at `path`, or raise `InputError` with all that is wrong with it."""
    return read_network(path).feeder


def read_network(path: Path | str) -> Imported:
    """The same, with the source tool's power flow and the file's bus names where there are any."""
    path = Path(path)
    try:
        if not path.exists():
            raise InputError(Problem(str(path), "", "there is no such file or folder", _FORMATS))
        if path.suffix.lower() in _READERS and not path.is_dir():
            reading: Imported = import_module(f"{__name__}.{_READERS[path.suffix.lower()]}").read(path)
            return reading
        return Imported(feeder=_read_folder(path) if path.is_dir() else _read_tables(path))
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be read: {error.strerror or error}")) from None


def _read_tables(path: Path) -> Feeder:
    if path.stem.lower() == "buses":
        return read_pair(path, table_file(path.parent, "lines"))
    if path.stem.lower() == "lines":
        return read_pair(table_file(path.parent, "buses"), path)
    if path.suffix.lower() == ".xlsx":
        return read_pair(path, path)
    raise InputError(Problem(str(path), "", "this is not a network format that peerwatt reads", _FORMATS))


def _read_folder(folder: Path) -> Feeder:
    files = sorted(path for path in folder.iterdir() if path.is_file())
    if any(path.stem.lower() in ("buses", "lines") for path in files):
        return read_pair(table_file(folder, "buses"), table_file(folder, "lines"))
    models = [path.name for path in files if path.suffix.lower() in _READERS]
    remedy = f"Name the network's main file, one of: {', '.join(models[:12])}" if models else _FORMATS
    raise InputError(Problem(str(folder), "", "this folder holds no buses.csv and lines.csv", remedy))
