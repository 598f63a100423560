import io
import math
import zipfile
from datetime import datetime

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenario_samples import only_problem, problems_of, series_from

from peerwatt.readers._tables import read_table
from peerwatt.schema._errors import InputError
from peerwatt.schema._limits import MAX_FILE_BYTES

CLEAN = "name,p_kw\nSüd,1234.5\nNord,-0.25\n"
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": "name;p_kw\nSüd;1234,5\nNord;-0,25".encode(),
    "thousands": "name;p_kw;\nSüd;1.234,5;\nNord;−0,25;".encode(),
    "spaced thousands": "name\tp_kw\nSüd\t1\u202f234,5\nNord\t-2,5E-1".encode(),
    "quoted": '"name", "p_kw"\n"Süd", "1,234.5"\n"Nord", "-.25"'.encode(),
    "headers": " NAME | P kW \n Süd | 1234.5 \nNord|-0.25".encode(),
    "titles": "sep=;\nLoads, May, 2024\nMeter;7;A\n;\nname;p_kw\n\nSüd;1234,5\n;\nNord;-0,25\n\n".encode(),
    "joined files": "name,p_kw\nSüd,1234.5\n# second export\nname,p_kw\nNord,-0.25\n".encode(),
}


def table_of(folder, content, **options):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "t.csv", **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("way", SAVED_AS)
def test_each_way_of_saving_gives_the_clean_table(tmp_path, way):
    table = table_of(tmp_path, SAVED_AS[way], expect=["name", "p_kw"])
    assert table.texts("name") == ["Süd", "Nord"]
    assert table.numbers("p_kw").tolist() == [1234.5, -0.25]
    assert bool(table.notes) == (way == "windows")


def test_a_stated_code_page_is_used(tmp_path):
    assert table_of(tmp_path, "name\nŁódź".encode("cp1250"), encoding="cp1250").texts("name") == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b\n1.234;0,5\n", 1234),
        ("a;b\n1.234;0.5\n", 1.234),
        ("a;b\n1,234;7\n", 1.234),
        ("a,b\n1.234,7\n", 1.234),
        ('a,b\n"1,234",0.5\n', 1234),
        ("a\n1,234\n0,5\n", 1.234),
    ],
)
def test_other_cells_settle_three_digits_after_a_mark(tmp_path, content, expected):
    assert table_of(tmp_path, content, expect=["a"]).numbers("a")[0] == expected


@pytest.mark.parametrize("content", ["a;b\n1.234;7\n", 'a,b\n"1,234",7\n', 'a,b\n1.234,"0,5"\n'])
def test_an_ambiguous_number_is_refused_until_the_mark_is_stated(tmp_path, content):
    assert 'row 2, column "a"' in (message := only_problem(table_of(tmp_path, content).numbers, "a"))
    assert "could mean" in message
    assert {table_of(tmp_path, content, decimal=mark).numbers("a")[0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize("cell", ["n/a", "nan", "inf", "1e999", "1_000", "12 kW", "1.2.3", "1 2", "-", ""])
def test_text_in_a_number_gets_file_row_and_column(tmp_path, cell):
    table = table_of(tmp_path, f"Title\n\na,b\n1,2\n\n3,{cell}\n", expect=["a"])
    assert only_problem(table.numbers, "b").startswith(f'{tmp_path / "t.csv"}: row 6, column "b": ')


def test_blanks_are_filled_only_when_asked(tmp_path):
    table = table_of(tmp_path, "a,b,on\n1,,TRUE\n2,3,\n")
    assert math.isnan(table.numbers("b", blank=math.nan)[0])
    assert table.flags("on", blank=False) == [True, False]
    assert "row 3" in only_problem(table.flags, "on")


def test_a_long_run_of_bad_cells_is_summed_up(tmp_path):
    problems = problems_of(table_of(tmp_path, "a\n" + "x\n" * 500, expect=["a"]).numbers, "a")
    assert len(problems) == 11
    assert "490 more" in problems[-1].message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,5,2\n", "row 2: has 3 cells"),
        ('a,b\n1,"2\n3,4\n5,6\n', "row 2: a quotation mark"),
        ("b,c\n1,2\n", 'no column "a"'),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "Save it as UTF-8"),
        ("a\nSüd\nSüd\n".encode() + b"\xff", "stray bytes, the first in line 4"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, words):
    assert words in only_problem(table_of, tmp_path, content, expect=["a"])


def test_two_columns_of_one_name_are_refused_only_when_used(tmp_path):
    table = table_of(tmp_path, "a,a,pv_11,pv_1_1\n1,2,3,4\n")
    assert table.numbers("pv_1_1")[0] == 4
    assert "columns 1 and 2" in only_problem(table.numbers, "a")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 2**20)
    assert "the limit is 1,024 MiB" in only_problem(read_table, tmp_path / "t.csv")


def test_a_workbook_gives_the_sheet_that_has_the_columns(tmp_path):
    rows = [
        [],
        [None, "Loads"],
        [None, "Bus", "x"],
        [None, 2, 1.234],
        [None, 1.101, "2,5"],
        [None, "c", "oops"],
    ]
    table = table_of(tmp_path, workbook(about=[["Made in 2024"]], data=rows), expect=["bus"])
    assert table.texts("bus") == ["2", "1.101", "c"]
    assert table.numbers("x", rows=[0, 1]).tolist() == [1.234, 2.5]
    assert '(sheet "data"): row 6, column "x"' in only_problem(table.numbers, "x")


def test_of_two_sheets_that_fit_one_must_be_named(tmp_path):
    def sheet(value):
        return [["time", "x"], [datetime(2024, 1, 1), value], [datetime(2024, 1, 1, 1), 0]]

    content = workbook(plan=sheet(1), actual=sheet(2))
    assert '"plan", "actual"' in only_problem(series_from, tmp_path, content)
    assert series_from(tmp_path, content, table={"sheet": "Actual"}) == [2, 0]


def test_a_sheet_with_a_stray_cell_far_out_is_refused(tmp_path):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["a"], [1]]))) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:A2"', b'ref="A1:XFD1048576"'))
    assert "reaches to cell XFD1048576" in only_problem(table_of, tmp_path, stream.getvalue())


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([*'x,;\t\n\n"#.1 ', "time", "2024-03-04", "1/2/24", "01:00", "24:00", "Z", "45000"])
    )
)
def test_no_text_crashes_the_reader(tmp_path_factory, pieces):
    try:
        values = series_from(tmp_path_factory.getbasetemp(), "time,x\n" + "".join(pieces), intervals=1)
    except InputError as error:
        assert all(problem.message for problem in error.problems)
    else:
        assert len(values) == 1
        assert math.isfinite(values[0])
