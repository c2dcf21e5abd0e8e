import contextlib
import csv
import datetime as dt
import gzip
import io
from functools import partial

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fieldmesh.errors import FieldmeshError
from fieldmesh.project import Table
from fieldmesh.tables import cells
from support.projects import project_of, refusal, warned, write

# With the time in it, a test's name would differ between workers.
gzipped = partial(gzip.compress, mtime=0)

CLEAN = "id,x,y\n007,1.5,-2\nSüd,1200.25,4\n3,5,6.125\n"
SEMICOLONS = "id;x;y\n007;1,5;-2\nSüd;1200,25;4\n3;5;6,125\n"
BODY = CLEAN.partition("\n")[2]
SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzipped(CLEAN.encode("utf-16")),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "Mac lines": CLEAN.replace("\n", "\r"),
    "card padding": CLEAN + "\0" * 500,
    "decimal commas": SEMICOLONS,
    "decimal commas between spaces": SEMICOLONS.replace(";", " "),
    "decimal commas in quotes": 'id,x,y\n007,"1,5",-2\nSüd,"1200,25",4\n3,5,"6,125"\n',
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u202f200"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "id       x (m)  y (m)\n007      1.5   -2\nSüd   1200.25   4\n  3      5      6.125\n",
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in the data alone": "id,x,y\n" + BODY.replace("\n", ",\n"),
    "margins": ",,,\n" + "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "Site plan, north field\n\n" + CLEAN,
    "export details": "Exported,2024-01-31 12:00\nInterval,300\nName,Plan,\n\n" + CLEAN,
    "comments": '# a 6" pipe\n' + CLEAN.replace("\n3", "\n#9,9,9\n// gone\n\n,,\n3"),
    "commented header": "# made by hand\n# id x y\n" + BODY.replace(",", " "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "other names": " Node ID ,X [m],pos_y\n" + BODY,
    "units row": "id,x,y\n,m,m\n" + BODY,
    "units row of dashes": "id,x,y\n,-,-\n" + BODY,
    "groups row": ",Position,\n" + CLEAN,
    "units in cells": "id,x,y\n007,1.5 m,\u22122 m\nSüd,1200.25m,4\n3,5,6.125\n",
    "no header": BODY,
    "title and no header": "Site plan\n" + BODY,
    "header repeated": CLEAN.replace("\n3", "\n\ufeffid,x,y\n3"),
    "totals": CLEAN + "Total,1206.75,8.125\n",
    "spreadsheet ids": CLEAN.replace("007", '="007"').replace("\n3", "\n 3.0"),
    "index column": ",id,x,y\n0,007,1.5,-2\n1,Süd,1200.25,4\n2,3,5,6.125\n",
    "line break in a note": 'id,x,y,note\n007,1.5,-2,"on the\nwall"\nSüd,1200.25,4,\n3,5,6.125,\n',
}


def assert_clean(nodes):
    assert nodes.ids == ("007", "Süd", "3")
    assert nodes.positions.tolist() == [[1.5, -2], [1200.25, 4], [5, 6.125]]


@pytest.mark.parametrize("kind", SPELLINGS)
def test_every_spelling_gives_the_clean_result(tmp_path, kind):
    assert_clean(project_of(tmp_path, nodes=SPELLINGS[kind]).nodes)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", ["is empty"]),
        ("id,x,y\n", ["no rows"]),
        (CLEAN.replace("1200.25", "far"), ['line 3, column "x"', '"far"']),
        (CLEAN.replace("1.5", "far"), ['line 2, column "x"']),
        (BODY.replace("1.5", "far"), ["line 1", '"far"']),
        ("a,far,2\nb,1,2\nc,3,4\n", ['no column "id"', '"far"']),
        (CLEAN.replace("1.5", "1_5").replace("6.125", "inf"), ["line 2", "line 4"]),
        (CLEAN.replace("1.5", "1,5"), ["line 2", "4 cells", "decimal commas"]),
        ("id,x,y\n1,1,5,2,5\n2,3,5,4,5\n3,5,5,6,5\n", ["line 2", "5 cells"]),
        ("id\tx\ty\n1\t1,250\t2\n2\t3\t4\n", ["line 2", "decimal", "[network]"]),
        ("id;x;y\n1;1.250;2,5\n2;3;4\n", ["line 2", "decimal"]),
        (CLEAN.replace("Süd", '"Süd'), ["line 3", "quotation"]),
        (CLEAN.replace("007", '"007').replace("\n3", '\n3"'), ["line 2", "quotation"]),
        ("id   x   y\n1    2   3\n2        4\n3    5   6\n", ["line 3", "NA"]),
        ("id,x,X,y\n1,2,3,4\n".replace("X", "x"), ["columns 2 and 3"]),
        ("1,2,3,4\n5,6,7,8\n", ["no header", "node_columns"]),
        (gzipped(CLEAN.encode())[:-9], ["cut short"]),
        (CLEAN.encode("utf-16")[:-1], ["cut short"]),
        (b"\xd0\xcf\x11\xe0" + bytes(range(200)), ["Excel", "xlsx"]),
        (b"PK\x03\x04 and no more", ["damaged"]),
        ("<!DOCTYPE html>\n<p>Sign in</p>\n", ["web page"]),
    ],
)
def test_faults_are_named_with_their_place(tmp_path, content, words):
    message = refusal(lambda: project_of(tmp_path, nodes=content).nodes)
    assert all(word in message for word in ["nodes.csv", *words]), message


@pytest.mark.parametrize(("mark", "x"), [(",", 1.25), (".", 1250)])
def test_the_decimal_key_settles_an_ambiguous_number(tmp_path, mark, x):
    project = project_of(tmp_path, nodes="id\tx\ty\n1\t1,250\t2\n2\t3\t4\n", **{"network.decimal": mark})
    assert project.nodes.positions[0, 0] == x


def test_a_guessed_code_page_is_said_and_can_be_settled(tmp_path):
    content = "id,x,y\nPlzeň,1,2\n".encode("cp1250")
    guessed = project_of(tmp_path, nodes=content)
    assert guessed.nodes.ids and warned(guessed, "cp1252", "encoding under [network]")
    settled = project_of(tmp_path, nodes=content, **{"network.encoding": "cp1250"})
    assert settled.nodes.ids == ("Plzeň",) and not settled.warnings


def test_no_first_row_is_lost_as_a_title_or_as_units(tmp_path):
    for table in (",id\n,c\n,b\n,a\n", "id,x,y\nc,-,-\nb,1,2\na,3,4\n", "c 1\nb 1 2\na 3 4\n"):
        assert project_of(tmp_path, nodes=table).nodes.ids == ("c", "b", "a")
    project = project_of(tmp_path, nodes="Standort\nHof\nDach\n")
    assert len(project.nodes) == 3 and warned(project, '"Standort" was taken as an id')


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_workbook_sheets_dates_and_formulas(tmp_path):
    start = dt.datetime(2024, 3, 4, 23, 55)
    workbook(
        tmp_path / "site.xlsx",
        Cover=[["Site survey"], ["Spring"]],
        Nodes=[
            [None, "Plan"],
            [],
            [None, "id", "x", "y"],
            [None, "007", "1,5", -2],
            [None, "Süd", 1200.25, 4],
            [None, 3.0, 5, 6.125, None, "by the gate"],
        ],
        Log=[["time", 3, "007"], [start, 1, 2], [start + dt.timedelta(minutes=5), 3, "=B3+1"]],
    )
    project = project_of(tmp_path, nodes="site.xlsx", replay="site.xlsx#log")
    assert_clean(project.nodes)
    assert project.readings.times == ["2024-03-04T23:55:00", "2024-03-05T00:00:00"]
    assert_array_equal(project.readings.values, [[2, np.nan, 1], [np.nan, np.nan, 3]])
    assert warned(project, "site.xlsx#Log") and warned(project, "C3", "no stored result")
    assert "Cover, Nodes, Log" in refusal(lambda: project.table("site.xlsx#Links"))


def test_a_task_s_own_table(tmp_path):
    project = project_of(tmp_path, nodes="id\na\nb\nc\n", exclude=["b"])
    write(tmp_path / "gains.csv", "Node;Gain (dB);On;Share\nc;1,5;yes;5%\nb;;No;10%\na;2;TRUE;1\n")
    table = project.table("gains.csv")
    assert table.columns == ("Node", "Gain (dB)", "On", "Share")
    assert_array_equal(table.numbers(["g", "gain"]), [1.5, np.nan, 2])
    assert table.numbers("on").tolist() == [1, 0, 1]
    assert table.numbers("share").tolist() == [0.05, 0.1, 1]
    assert project.node_indices(table, ["id", "node"]).tolist() == [1, -1, 0]
    assert not table.has("cost") and '"Gain (dB)"' in refusal(lambda: table.numbers("cost"))
    write(tmp_path / "gains.csv", "node,gain\na,1\nz,2\n")
    assert '"z" (line 3)' in refusal(lambda: project.node_indices(project.table("gains.csv"), "node"))


def test_lines_stay_right_across_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_PIECE_CELLS", 40)
    rows = [f"n{i},{i}" for i in range(300)]
    table = Table(write(tmp_path / "t.csv", "\n".join(["id,v", *rows, "Total,44850"])))
    assert table.numbers("v").tolist() == list(range(300))
    rows[250] = "n250,oops"
    table = Table(write(tmp_path / "t.csv", "\n".join(["id,v", "# note", *rows])))
    assert "line 253" in refusal(lambda: table.numbers("v"))


@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r'[A-Z]é[a-z ,;"]{0,6}[0-9]', fullmatch=True),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@example(rows=[("Aé;0", 0.0), ("Aé;;0", 1e-05)], separator=",", encoding="utf-8")
def test_whatever_the_csv_module_writes_is_read_back(tmp_path_factory, rows, separator, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("name", "value"), *rows])
    table = Table(write(tmp_path_factory.getbasetemp() / "written.csv", text.getvalue().encode(encoding)))
    assert list(zip(table.text("name"), table.numbers("value"), strict=True)) == rows


@given(
    st.lists(st.sampled_from([*'019,;. \t\n\n"#-:/e', "id", "x", "time", "2024-01-31", "\xb2"]), max_size=40)
)
def test_any_text_is_read_or_refused(tmp_path_factory, parts):
    folder = tmp_path_factory.getbasetemp() / "any"
    content = "".join(parts).encode()
    for key, result in (("nodes", "nodes"), ("links", "links"), ("replay", "readings")):
        with contextlib.suppress(FieldmeshError):
            assert getattr(project_of(folder, **{key: content}), result) is not None
