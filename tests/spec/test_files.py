import argparse
import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxsur
from jaxsur import DataError, JaxsurWarning, SpecificationError
from jaxsur.cli import _read
from jaxsur.spec.files import read_table
from jaxsur.spec.table import Table

CLEAN = """firm,day,n,größe,x
Müller,1990-01-31,1,1234.5,-0.25
"Acme, Inc",1990-02-01,2,17.25,
Zeta,1990-12-05,3,1000000.0,3.5
"""
GERMAN = """firm;day;n;größe;x
Müller;31.01.1990;1;1.234,5;-0,25
Acme, Inc;1.2.1990;2;17,25;.
Zeta;05.12.1990;3;1.000.000,0;3,5
"""
EXPECTED = pd.read_csv(io.StringIO(CLEAN))


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(content), **options)


def same(table, expected=EXPECTED):
    assert_frame_equal(table.reset_index(drop=True), expected, check_exact=True)


def column(*cells, **options):
    return read("n;x\n" + "".join(f"1;{cell}\n" for cell in cells), **options)


def refusal(table, name="x"):
    with pytest.raises(DataError) as caught:
        Table(table).column(name)
    return str(caught.value)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
        GERMAN.replace(";", " | ").replace("\n", "\r"),
        GERMAN.replace("1.234", "1\xa0234").replace("1.000.000", "1 000 000").encode("cp1252"),
        "sep=;\n" + GERMAN,
        "Firms, 1990\nin marks, nominal\n\n" + GERMAN + "\nSource: a yearbook\n",
        "Firms;;;;\n;;;;\n" + GERMAN + ";;;;\nNote: none;;;;\n",
        "# made by a, b, c, d, e, f\n" + CLEAN,
        "About,,,Values,\n" + CLEAN,
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-0.25", "−0.25"),
        CLEAN.replace("ü", "u\u0308").replace("ö", "o\u0308").replace("Zeta", " Zeta\xa0"),
        *(CLEAN.replace("17.25,", f"17.25,{na}") for na in ("NA", ".", "#N/A", " NA ", "n/a")),
    ],
)
def test_a_file_as_people_save_it_is_the_clean_table(content):
    same(read(content))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_numbers_survive_any_convention(cents, marks, delimiter, encoding):
    texts = [f"{n / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in cents]
    frame = pd.DataFrame({"n": 1, "x": texts})
    table = read(frame.to_csv(sep=delimiter, index=False).encode(encoding))
    np.testing.assert_allclose(table.x, np.array(cents) / 100, rtol=1e-15)
    assert list(table.index) == list(range(2, len(cents) + 2))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text('ab1.,;\t "\n\r#-/é', max_size=30))
@pytest.mark.filterwarnings("ignore::jaxsur.JaxsurWarning")
def test_any_text_is_a_table_or_a_clear_refusal(text):
    try:
        table = read(text)
    except DataError:
        return
    assert table.index.is_unique
    assert 1 < table.index[0] <= table.index[-1] <= len(text.splitlines())


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_ambiguous_number_needs_an_option_or_evidence(cell, point, comma):
    with pytest.warns(JaxsurWarning, match="left as text"):
        table = column(7, cell)
    assert f"'{cell}' in line 3" in refusal(table)
    assert "decimal=',' (--decimal ',')" in refusal(table)
    assert list(Table(table).column("n")) == [1, 1]
    assert list(column(7, cell, decimal=".").x) == [7, point]
    assert list(column(7, cell, thousands=".").x) == [7, comma]
    assert read(f"a;x\n0,5;{cell}\n").x.item() == comma
    assert read(f"a;x\n0.5;{cell}\n").x.item() == point


def test_commas_between_cells_imply_points_unless_the_file_shows_otherwise():
    assert read('a,x\n"b",1.234\n').x.item() == 1.234
    assert read('a,x\n"0,5",1.234\n').x.item() == 1234
    with pytest.warns(JaxsurWarning, match="'1,234' in line 3"):
        column("0.512", "1,234", "1.733")


@pytest.mark.parametrize("stray", ["oops", "-", "2.5", "(3,5)", "12%"])
def test_a_stray_cell_stops_only_a_model_that_uses_it(stray):
    rows = [f"{t};{t % 3},5;{t * t};{stray if t == 4 else f'{t},25'}" for t in range(9, 0, -1)]
    table = read("\n".join(["t;y;z;x", *rows]))
    jaxsur.SUR(["y ~ z"], table, time="t")
    with pytest.raises(DataError) as caught:
        jaxsur.SUR(["y ~ x"], table, time="t")
    assert f"{stray!r} in line 7" in str(caught.value)
    assert Table(table).column("x", factor=True).nunique() == 9
    assert read("\n".join(["t;y;z;x", *rows]), na=stray).x.sum() == 45 - 4 + 2


def test_text_and_missing_codes():
    table = read("id,x,y\n007,-999,1\nNA,-999.0,a\n1990q1,2,b\n", text="id", na=-999)
    assert list(table.id) == ["007", "NA", "1990q1"]
    assert list(table.x.isna()) == [True, True, False]
    assert list(column("-999,0", "1,5", na=-999).x.isna()) == [True, False]
    assert list(column("TRUE ", "false").x) == [True, False]
    same(read(" y   x\n1  2.5 \n"), pd.DataFrame({"y": [1], "x": [2.5]}))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1990q4", "1991-Q1", "Q2 1991"], ["1990Q4", "1991Q1", "1991Q2"]),
        (["1990M9", "1990m10"], ["1990M09", "1990M10"]),
        (["Sept 1990", "10/1990", "1990-11"], ["1990-09", "1990-10", "1990-11"]),
        (["1/2/1990", "1/13/1990"], ["1990-01-02", "1990-01-13"]),
        (["1/2/1990", "13/1/1990"], ["1990-02-01", "1990-01-13"]),
        (["01/01/1990", "01/01/1991"], ["1990-01-01", "1991-01-01"]),
        (["31dec1990", "Jan 2, 1991"], ["1990-12-31", "1991-01-02"]),
        (["12/31/1990 12:05 AM"], ["1990-12-31 00:05:00"]),
        (["2001/02", "2002/03"], ["2001/02", "2002/03"]),
    ],
)
def test_dates(cells, expected):
    assert list(column(*cells).x) == expected


def test_dates_in_doubt():
    content = "t,y\n01/02/1990,1\n01/03/1990,2\n01/04/1990,4\n"
    with pytest.warns(JaxsurWarning):
        table = read(content)
    with pytest.raises(DataError, match=r"'01/02/1990' in line 2.*--day-first.*--month-first"):
        jaxsur.SUR(["y ~ 1"], table, time="t")
    assert read(content, day_first=True).t[2] == "1990-02-01"
    assert read(content, day_first=False).t[2] == "1990-01-02"
    assert "'31.02.1990' in line 3" in refusal(column("31.01.1990", "31.02.1990", "31.03.1990"))
    for cells, message in [
        (["13/1/1990", "1/13/1990"], "first in '13/1/1990' but second"),
        (["31/12/90"], "century"),
        (["1990-01-02", "1990-02-02", "13/02/1990"], "swapped"),
    ]:
        with pytest.warns(JaxsurWarning, match=message):
            column(*cells)


@pytest.mark.filterwarnings("ignore:Dropped 1 of 15 rows")
@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize(
    "spell",
    [
        lambda t: f"{1990 + t // 4}Q{t % 4 + 1}",
        lambda t: f"{1990 + t // 4}q{t % 4 + 1}",
        lambda t: f"{1990 + t // 12}M{t % 12 + 1}",
        lambda t: f"{pd.Timestamp('1990-01-31') + pd.offsets.MonthEnd(t):%d.%m.%Y}",
    ],
)
def test_dates_sort_and_lag_as_numbered_periods_do(spell, panel):
    y = np.random.default_rng(0).normal(size=15).round(2)
    frame = pd.DataFrame({"firm": "a", "t": map(spell, range(15)), "y": y})
    table = read(frame.sample(frac=1, random_state=0).to_csv(sep=";", decimal=",", index=False))
    if panel:
        model = jaxsur.SUR.from_panel("y ~ lag(y)", table, entity="firm", time="t")
    else:
        model = jaxsur.SUR(["y ~ lag(y)"], table, time="t")
    np.testing.assert_array_equal(model._design.y[:, 0], y[1:])
    np.testing.assert_array_equal(model._design.xs[0][:, 1], y[:-1])


def test_code_pages():
    content = "n,miasto\n1,Łomża\n".encode("cp1250")
    with pytest.warns(JaxsurWarning, match=r"line 2: '£om¿a'.*--encoding"):
        read(content)
    assert read(content, encoding="cp1250").miasto.item() == "Łomża"
    with pytest.raises(DataError, match=r"line 1.*--encoding"):
        read("n,цена\n1,2\n".encode("cp1251"))
    with pytest.raises(DataError, match=r"line 3.*not UTF-8"):
        read("a\né\n".encode() + "é\n".encode("cp1252"))


def test_two_candidate_headers():
    content = "price,amount\nlow,high\n1,2\n3,4\n"
    with pytest.raises(DataError, match=r"line 1 \('price, amount'\) or line 2.*--header-row 2"):
        read(content)
    assert read(content, header_row=2).to_dict() == {"low": {3: 1, 4: 3}, "high": {3: 2, 4: 4}}
    with pytest.warns(JaxsurWarning, match="line 2: left out 'low, high'"):
        assert list(read(content, header_row=1).price) == [1, 3]
    assert "'-' in line 2" in refusal(read("firm,y,x\na,-,-\na,1,2\na,3,4\n"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;b|c\nd;e|f\n", {}, "--delimiter"),
        ("Title\nplace,1990,1991\na,1,2\n", {}, "--header-row 2"),
        ("y;x\n1;2\n3\n", {}, "line 3: 1 cell"),
        ("y,x\n1,2\n# note\n3,4\n", {}, "line 3: 1 cell"),
        ("y,x\n1,2\n", {"header_row": 7}, "line 7 is empty"),
        ("y,x\n1,2\n", {"header_row": 0}, "counted from 1"),
        ("y,x\n1,2\n", {"decimal": ",", "thousands": ","}, "other than the decimal"),
        ("y,x\n1,2\n", {"delimiter": ";;"}, "delimiter"),
        ("y,x\n1,2\n", {"encoding": "klingon"}, "Unknown encoding"),
        ("y,price\n1,2\n", {"text": "prize"}, "Did you mean 'price'"),
        ("<html><table>", {}, "HTML"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        (b"PK\x03\x04abc", {}, "as a workbook"),
        (b"<stata_dta><header>", {}, "as a Stata file"),
        (b"PAR1\x15\x04", {}, "as a Parquet file"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises((DataError, SpecificationError), match=message):
        read(content, **options)


def test_a_workbook(tmp_path):
    rows = [
        [],
        [None, "Firms"],
        [None, *EXPECTED.columns],
        [None, "Müller ", datetime.date(1990, 1, 31), 1, 1234.5, "-0,25"],
        [],
        [None, "Acme, Inc", datetime.date(1990, 2, 1), "2", 17.25, "#N/A"],
        [None, "Zeta", datetime.date(1990, 12, 5), 3, 1e6, 3.5],
        [None, "Source: a yearbook"],
    ]
    (tmp_path / "misnamed.csv").write_bytes(workbook(notes=[["About"], ["Made", 2020]], a=rows))
    table = read_table(tmp_path / "misnamed.csv")
    same(table)
    assert list(table.index) == [4, 6, 7]
    assert list(read(workbook(a=[["x"], [1.234], [7]]), decimal=",").x) == [1.234, 7]
    assert list(read(workbook(a=[["x"], [7], ["007"]]), text="x").x) == ["7", "007"]
    assert "'oops' in row 3" in refusal(read(workbook(a=[["x"], [1], ["oops"]])))
    with pytest.warns(JaxsurWarning, match="row 3: left out 'Total, 2'"):
        assert list(read(workbook(a=[["t", "x"], [1, 2], ["Total", 2]])).t) == [1]


def test_several_sheets():
    content = workbook(first=[["x"], [1], [2]], second=[["x"], [3], [4]])
    with pytest.raises(DataError, match=r"'first', 'second'.*--sheet"):
        read(content)
    for sheet in ("second", 3, "3"):  # after the empty sheet that every new workbook has
        assert list(read(content, sheet=sheet).x) == [3, 4]
    with pytest.raises(SpecificationError, match="Did you mean 'second'"):
        read(content, sheet="secnod")


def test_an_open_document_sheet():
    def row(kind, *values):
        cells = (
            f'<table:table-cell office:value-type="{kind}" {attribute}><text:p>{value}</text:p>'
            "</table:table-cell>"
            for value in values
            for attribute in [f'office:value="{value}"' * (kind == "float")]
        )
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    rows, file = row("string", "y", "x") + row("float", 1, 2.5), io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    same(read(file.getvalue()), pd.DataFrame({"y": [1], "x": [2.5]}))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    days = pd.to_datetime(["1959-10-01", "1990-04-01", None])
    frame = pd.DataFrame(
        {
            "q": days,
            "m": days,
            "d": days,
            "kind": [2, 1, 2],
            "pay": [5, 99, 7],
            "x": [1.5, 77.25, 2],
        }
    ).assign(name=["NA", "", "b "])
    file = io.BytesIO()
    frame.to_stata(
        file,
        version=version,
        write_index=False,
        convert_dates={"q": "tq", "m": "tm", "d": "td"},
        value_labels={"kind": {1: "small", 2: "large"}, "pay": {99: "refused"}},
    )
    dot_a = float.fromhex("0x1.001p1023")
    content = file.getvalue().replace(np.float64(77.25).tobytes(), np.float64(dot_a).tobytes())
    table = read(content)
    assert list(table.kind.cat.categories) == ["small", "large"]
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "q": ["1959Q4", "1990Q2", None],
        "m": ["1959M10", "1990M04", None],
        "d": ["1959-10-01", "1990-04-01", None],
        "kind": ["large", "small", "large"],
        "pay": [5, 99, 7],
        "x": [1.5, None, 2],
        "name": ["NA", None, "b"],
    }
    assert list(read(content, value_labels=False).kind) == [2, 1, 2]
    assert list(read(content, text="kind").kind) == ["large", "small", "large"]
    assert read(content, na="refused").pay.sum() == 12


def test_parquet():
    same(read(EXPECTED.to_parquet()))
    same(read(EXPECTED.set_index(["firm", "day"]).to_parquet()))
    frame = pd.DataFrame(
        {"t": pd.period_range("1990Q1", periods=2, freq="Q"), "id": ["01", "NA"], "v": [[1], []]},
        index=[8, 3],
    )
    table = read(frame.to_parquet())
    assert list(table.index) == [1, 2]
    same(table[["t", "id"]], frame[["t", "id"]].reset_index(drop=True))


def test_the_command_reads_standard_input_with_its_flags(monkeypatch):
    parser = argparse.ArgumentParser()
    _read.add_options(parser)
    flags = parser.parse_args(["--decimal", ",", "--month-first", "--na", "-", "--text", "a"])
    content = b"a;id;t;x;y\n01;02;01/02/1990;1.234;-\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    table = _read.read(flags, "-", text_column="id")
    assert table.fillna(-1).loc[2].tolist() == ["01", "02", "1990-01-02", 1234, -1]
