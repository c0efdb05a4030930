"""Files laid out as FRED, the World Bank, Eurostat and French's library publish them."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxsur import DataError, JaxsurWarning, SpecificationError, read_table
from jaxsur.spec.files import _archives

WORLD_BANK = """\ufeff"Data Source","World Development Indicators",

"Last Updated Date","2020-01-01",

"Country Name","Country Code","2000","2001","2002",
"Aruba","ABW","","1.5","2.25",
"Korea, Rep.","KOR","3","4.5","7",
"""
FRENCH = """This file was created using the 202001 database.  It
contains returns, formed on size
Missing data are indicated by -99.99 or -999.


  Average Value Weighted Returns -- Monthly
,Lo 10,Dec 2
199011,  -99.99,    0.39
199012,    0.11,   -0.08
199101,    0.69,    -999


  Average Value Weighted Returns -- Annual
,Lo 10,Dec 2
  1990,    1.00,    2.00
  1991,    3.00,    5.00

  Number of Firms, by Portfolio
,Small
199011,     12
199012,     13

Copyright 2020 A. Author, Inc.
""".replace("\n", "\r\n")


def read(content, **options):
    return read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def rows(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(sheets):
    book = openpyxl.Workbook()
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for line in lines:
            sheet.append(line)
    book.save(file := io.BytesIO())
    return file.getvalue()


SERIES = [["observation_date", "RATE"], [datetime.date(2000, 1, 1), "."]]
SERIES += [[datetime.date(2000, 2, 1), 1.5], [datetime.date(2000, 3, 1), 2]]
ABOUT = [["FRED Graph Observations"], ["Link: a page"], [], ["RATE", "A Rate, Percent"], []]
FRED = "observation_date,RATE\n2000-01-01,.\n2000-02-01,1.5\n2000-03-01,2\n"


@pytest.mark.parametrize(
    "content",
    [
        FRED,
        zipped({"README.txt": "About the series", "monthly.csv": FRED}),
        workbook({"FRED Graph": [*ABOUT, ["Frequency: Monthly"], *SERIES]}),
        workbook({"README": [*ABOUT, ["Base", 2017], ["Rows", 3]], "Monthly": SERIES}),
    ],
    ids=["csv", "zip", "preamble", "readme"],
)
def test_fred(content):
    table = read(content)
    assert list(table) == ["observation_date", "RATE"]
    assert rows(table) == [["2000-01-01", None], ["2000-02-01", 1.5], ["2000-03-01", 2]]


def test_fred_md_and_qd():
    with pytest.warns(JaxsurWarning, match="line 2: left out 'Transform:, 5, 2'"):
        table = read("sasdate,A,B\nTransform:,5,2\n11/1/1990,7,1\n12/1/1990,8,\n1/1/1991,4,3\n,,\n")
    assert rows(table) == [["1990-11-01", 7, 1], ["1990-12-01", 8, None], ["1991-01-01", 4, 3]]
    with pytest.warns(JaxsurWarning, match="holds codes"):
        table = read("sasdate,A\nfactors,0\ntransform,5\n9/1/1990,7\n12/1/1990,8\n3/1/1991,4\n")
    assert rows(table) == [["1990-09-01", 7], ["1990-12-01", 8], ["1991-03-01", 4]]


@pytest.mark.parametrize(
    "content",
    [
        WORLD_BANK,
        zipped(
            {
                "Metadata_Indicator_API_X_DS2_en_csv_v2_1.csv": "a,b\n1,2\n",
                "API_X_DS2_en_csv_v2_1.csv": WORLD_BANK,
                "Metadata_Country_API_X_DS2_en_csv_v2_1.csv": "a,b\n1,2\n",
            }
        ),
        workbook(
            {
                "Data": [
                    ["Data Source", "World Development Indicators"],
                    ["Last Updated Date", datetime.date(2020, 1, 1)],
                    [],
                    ["Country Name", "Country Code", "2000", "2001", "2002"],
                    ["Aruba", "ABW", None, 1.5, 2.25],
                    ["Korea, Rep.", "KOR", 3, 4.5, 7],
                ],
                "Metadata - Countries": [["Code", "Census"], ["ABW", 2010], ["KOR", 2015]],
            }
        ),
    ],
    ids=["csv", "zip", "workbook"],
)
def test_the_world_bank(content):
    table = read(content)
    assert list(table) == ["Country Name", "Country Code", "2000", "2001", "2002"]
    assert rows(table) == [["Aruba", "ABW", None, 1.5, 2.25], ["Korea, Rep.", "KOR", 3, 4.5, 7]]


@pytest.mark.parametrize("metadata", ["", "\nCode,Base\nX,2015\n"])
def test_databank(metadata):
    data = "Country Name,2000 [YR2000],2001 [YR2001]\nAruba,..,..\nChad,1.5,..\nPeru,2,..\n,,\n,,\n"
    data += f"Data from database: Indicators,,\nLast Updated: 12/22/2022,,\n{metadata}"
    table = read(zipped({"1_Data.csv": data, "1_Series - Metadata.csv": "a\nb\n"}))
    assert rows(table) == [["Aruba", None, None], ["Chad", 1.5, None], ["Peru", 2, None]]


@pytest.mark.parametrize("periods", ["2020 \t2021 ", "2020-Q1 \t2020-Q2 "])
def test_eurostat(periods):
    text = f"freq,geo\\TIME_PERIOD\t{periods}\r\nA,AT\t: c\t101.1 p\r\nA,BE\t1.234 \t: \r\n"
    with pytest.warns(JaxsurWarning, match=r"2 of the values .*\(be, p\).*'101.1 p' in line 2"):
        table = read(gzip.compress(f"{text}A,CH\t7 \t-2 be\r\n".encode()))
    assert rows(table) == [["A,AT", None, 101.1], ["A,BE", 1.234, None], ["A,CH", 7, -2]]


def test_frenchs_library():
    with pytest.warns(JaxsurWarning) as caught:
        table = read(zipped({"Portfolios.CSV": FRENCH}))
    assert list(table) == ["date", "Lo 10", "Dec 2"]
    assert rows(table) == [[199011, None, 0.39], [199012, 0.11, -0.08], [199101, 0.69, None]]
    tables, codes = (str(each.message) for each in caught)
    assert "holds 3 tables" in tables
    assert "2, 'Average Value Weighted Returns -- Annual'" in tables
    assert "2 of the values are -99.99 or -999" in codes
    for name in (2, "2", "annual"):
        assert rows(read(FRENCH, table=name)) == [[1990, 1, 2], [1991, 3, 5]]
    assert read(FRENCH, table="firms").Small.to_dict() == {20: 12, 21: 13}
    for name, count in ((4, "no"), ("returns", "2")):
        with pytest.raises(SpecificationError, match=f"has {count} tables that match"):
            read(FRENCH, table=name)


def test_one_daily_factor_below_prose_with_commas():
    text = "A factor, made of six portfolios\nof stocks, sorted daily.\n\n,Mom   \n"
    table = read(f"{text}19901231,   0.55\n19910102,  -0.51\n\nCopyright 2020 Someone\n")
    assert table.to_dict("list") == {"date": ["1990-12-31", "1991-01-02"], "Mom": [0.55, -0.51]}


def test_tables_below_one_another_on_a_sheet():
    content = workbook({"a": [["y", "x"], [1, 2], [3, 5], [], ["Costs"], ["c", "d"], [7, 8]]})
    assert read(content, table="costs").to_dict("list") == {"c": [7], "d": [8]}


def test_a_closing_remark_in_another_language():
    with pytest.warns(JaxsurWarning, match="line 4: left out 'Quelle: ein Amt'"):
        assert rows(read("t;x\n1;2\n2;5\nQuelle: ein Amt;\n")) == [[1, 2], [2, 5]]


def _in_a_folder(content):
    return zipped({"a/b.csv.gz": gzip.compress(content), "__MACOSX/a/._b.csv": "", "a/c.pdf": ""})


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda c: zipped({"a": c}), _in_a_folder]


@pytest.mark.parametrize("pack", PACKERS)
def test_one_table_is_unpacked_up_to_a_limit(pack, monkeypatch):
    content = b"y,x\n" + b"1,2\n3,5\n" * 20_000
    packed = pack(content)
    np.testing.assert_array_equal(read(packed).sum(), [80_000, 140_000])
    with pytest.raises(DataError, match="cut short"):
        read(packed[:-30])
    monkeypatch.setattr(_archives, "ALWAYS", 100_000)
    with pytest.raises(DataError, match=r"unpacks to more than .* MB.*unpack it"):
        read(packed)


def test_the_limit():
    assert [_archives.limit(size) for size in (1, 5e6, 1e9)] == [1e8, 5e8, 1e9]


def test_archives_that_are_not_one_table():
    with pytest.raises(DataError, match=r"2 files: 'a.csv', 'b.csv'. Unpack it"):
        read(zipped({"a.csv": FRED, "b.csv": FRED}))
    with pytest.raises(DataError, match="empty archive"):
        read(zipped({}))
    content = FRED.encode()
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(DataError, match="Unpack it first"):
        read(content)
