import csv
import json
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from peerwatt import InputError
from peerwatt.outcome._events import merge_events, read_events
from peerwatt.outcome._files import read_json, read_rows, read_table, typed_columns, write_json, write_table
from peerwatt.outcome._scheme import Table
from peerwatt.outcome._text import printable

texts = st.text(st.sampled_from("=+-@'\" \t\r\n,;a1é")) | st.text(st.characters(codec="utf-8"))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(text=texts, number=st.floats(allow_nan=False, allow_infinity=False))
@example(text="'=1", number=5e-324)
@example(text="-5", number=-0.1 - 0.2)
def test_cells_come_back_exactly_and_never_start_a_formula(tmp_path_factory, text, number):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_table(path, Table(("agent", "kw"), [(text, number)]))
    [row] = read_rows(path)
    assert (row["agent"], float(row["kw"])) == (text, number)
    with path.open(encoding="utf-8", newline="") as file:
        as_a_spreadsheet_sees_it = list(csv.reader(file))[1][0]
    assert not as_a_spreadsheet_sees_it.lstrip().startswith(("=", "+", "-", "@"))


def test_columns_get_their_types_back_and_ids_stay_text(tmp_path):
    rows = [(np.int64(0), "007", np.float32(0.5), np.True_), (1, "8", math.nan, None)]
    write_table(tmp_path / "t.csv", Table(("interval", "agent", "kw", "on"), rows))
    columns = typed_columns(read_table(tmp_path / "t.csv"))
    assert columns == {"interval": [0, 1], "agent": ["007", "8"], "kw": [0.5, None], "on": [True, None]}


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    def rows():
        yield (2,)
        raise OSError("disk full")

    write_table(tmp_path / "t.csv", Table(("a",), [(1,)]))
    with pytest.raises(OSError, match="disk full"):
        write_table(tmp_path / "t.csv", Table(("a",), rows()))
    assert read_rows(tmp_path / "t.csv") == [{"a": "1"}]
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "d.json", {"a": np.array([1.5, np.inf]), "b": math.nan})
    assert read_json(tmp_path / "d.json") == {"a": [1.5, None], "b": None}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_saved_again_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "t.csv").write_bytes('"agent","kw"\r\n"é",1.5\r\n,\r\n\r\n'.encode(encoding))
    assert read_rows(tmp_path / "t.csv") == [{"agent": "é", "kw": "1.5"}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,kw\n1,2\n3", "line 3: has 1 cells"),
        (b"a,b\n1,2\n", "has no column 'kw'"),
        (b"a,kw\n\xe9,2\n", "not UTF-8"),
    ],
)
def test_a_damaged_table_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_rows(tmp_path / "t.csv")[0]["kw"]


def test_logs_merge_by_time_from_any_depth_without_torn_lines(tmp_path):
    logs = {"participants/a": (1, 10.5), "b/participants/b": (2, 9), ".replaced": (3,), "other": (4,)}
    for place, times in logs.items():
        (tmp_path / place).mkdir(parents=True)
        lines = [json.dumps({"event": "round", "time": time}) + "\n" for time in times]
        (tmp_path / place / "events.jsonl").write_text("".join(lines) + '{"event": "rou')
    (tmp_path / "other/summary.json").touch()
    merge_events(tmp_path)
    merged = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert [event["time"] for event in merged] == [1, 2, 9, 10.5]
    assert list(read_events(tmp_path)) == merged


def test_control_characters_are_spelled_out():
    assert printable("é\x1b[2J\n\u202e") == r"é\x1b[2J\n\u202e"
