"""A pandapower network from its JSON file, built from the plain tables alone.

pandapower's own loader would import the modules and build the objects that a file names, so it is not used.
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from peerwatt.readers._networks.draft import check_size
from peerwatt.readers._text import read_text, refusal
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._limits import MAX_NETWORK_BYTES

_PLAIN = (str, int, float, bool)
_DTYPE = re.compile(r"bool|boolean|(u?int|U?Int|float)(8|16|32|64)")
_UNUSED = re.compile(
    r"_|res_|.*geodata$|.*spline$|(controller|characteristic|output_writer|protection|group)$"
)
_SCALARS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "enforce_q_lims",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
)
_RESAVE = "Save the network with pandapower.to_json, without encryption"


def load(path: Path) -> tuple[Any, list[str]]:
    """The network in today's format, and the names of what else in the file could change a result."""
    content = _content(path)
    net = pandapower.create_empty_network()
    # An old file is told by what it lacks.
    for key in ("version", "format_version"):
        net.pop(key)
    skipped = []
    for key, value in content.items():
        if key in _SCALARS and isinstance(value := _unwrapped(value), _PLAIN):
            net[key] = value
        elif _is_table(value) and not key.startswith("_"):
            if not _UNUSED.match(key):
                net[key] = _table(path, key, value)
            elif key == "controller" and len(_table(path, key, value)):
                skipped.append("controllers")
    if not _is_table(content["bus"]):
        raise refusal(path, "this is the JSON of pandapower 1, or of another tool", _RESAVE)
    check_size(path, len(net.bus))
    options = content.get("user_pf_options")
    options = options if isinstance(options, dict) else {}
    net.user_pf_options = {k: v for k, v in options.items() if k in _OPTIONS and isinstance(v, _PLAIN)}
    skipped += [f"option {name}" for name in options if name not in net.user_pf_options]
    if content.get("profiles"):
        skipped.append("profiles")
    return net, skipped


def _content(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, limit=MAX_NETWORK_BYTES))
        if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
            content = content.get("_object")
            content = json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        raise InputError(
            Problem(str(path), f"line {error.lineno}", f"not JSON: {error.msg}", _RESAVE)
        ) from None
    except RecursionError:
        content = None
    if not isinstance(content, dict) or "bus" not in content:
        raise refusal(path, "this JSON file is not a pandapower network", _RESAVE)
    return content


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _unwrapped(value: Any) -> Any:
    """A numpy scalar is saved as an object."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        with suppress(ValueError, TypeError):
            return float(value.get("_object", ""))
    return value


def _table(path: Path, key: str, saved: dict[str, Any]) -> Any:
    try:
        body = saved["_object"]
        body = json.loads(body) if isinstance(body, str) else body
        if saved.get("orient") == "columns":
            table = pd.DataFrame({name: {int(k): _cell(v) for k, v in c.items()} for name, c in body.items()})
        else:
            rows = [[_cell(cell) for cell in row] for row in body["data"]]
            index = pd.Index(body["index"], dtype=None if body["index"] else "int64")
            table = pd.DataFrame(rows, index=index, columns=body["columns"], dtype=object)
        dtypes = saved.get("dtype") if isinstance(saved.get("dtype"), dict) else {}
        for column in table.columns:
            table[column] = _typed(table[column], str(dtypes.get(column)) if dtypes else "None")
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(Problem(str(path), key, f"the table is damaged ({error})", _RESAVE)) from None
    return table.assign(**dict.fromkeys(table.columns.intersection(["geo", "coords"])))


def _cell(value: Any) -> Any:
    return value if isinstance(value, _PLAIN) else None


def _typed(column: Any, dtype: str) -> Any:
    if not _DTYPE.fullmatch(dtype):
        return column.infer_objects() if dtype == "None" else column
    has_blanks = dtype[0] in "iu" and column.isna().any()
    return column.astype("float64" if has_blanks else dtype)
