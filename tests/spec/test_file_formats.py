"""SPSS, SAS and R files. Those that Python cannot write are made by fixtures/tables/make.R."""

import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxsur import DataError, read_table
from jaxsur.spec.files import _archives

TABLES = Path(__file__).parent.parent / "fixtures" / "tables"
SURVEY = {
    "kind": ["large", "small", "large"],
    "pay": [5, None, 7],
    "x": [1.5, None, 2],
    "name": ["NA", None, "Müller"],
    "day": ["1990-01-31", None, "1959-10-01"],
}
CODED = pd.DataFrame(SURVEY).assign(
    kind=[2, 1, 2], day=[datetime.date(1990, 1, 31), None, datetime.date(1959, 10, 1)]
)


def columns(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize("packing", [{}, {"compress": True}, {"row_compress": True}])
def test_spss(tmp_path, packing):
    pyreadstat.write_sav(
        CODED.assign(pay=[5, 99, 7], q=CODED.day, m=CODED.day, age=[30, 98, 41]),
        path := tmp_path / "misnamed.csv",
        variable_value_labels={"kind": {1: "small", 2: "large"}, "age": {98: "unknown"}},
        missing_ranges={"pay": [99]},
        variable_format={"q": "QYR8", "m": "MOYR8"},
        **packing,
    )
    table = read_table(path)
    periods = {"q": ["1990Q1", None, "1959Q4"], "m": ["1990M01", None, "1959M10"]}
    assert columns(table) == SURVEY | periods | {"age": [30, 98, 41]}
    assert list(table.kind.cat.categories) == ["small", "large"]
    assert list(read_table(path, value_labels=False).kind) == [2, 1, 2]
    assert read_table(path, na="unknown").age.sum() == 71


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport(tmp_path, version):
    pyreadstat.write_xport(CODED, path := tmp_path / "a.xpt", file_format_version=version)
    assert columns(read_table(path)) == SURVEY | {"kind": [2, 1, 2]}


def test_sas():
    assert columns(read_table(TABLES / "survey.sas7bdat.gz")) == SURVEY | {"kind": [2, 1, 2]}


def test_a_tibble_with_value_labels():
    assert columns(read_table(TABLES / "survey.rds")) == SURVEY
    assert list(read_table(TABLES / "survey.rds", value_labels=False).kind) == [2, 1, 2]


def test_the_one_data_frame_of_a_workspace():
    table = read_table(TABLES / "frame.RData")
    assert list(table.g.cat.categories) == ["b", "a"]
    assert columns(table) == {
        "rownames": ["p", "q", "r"],
        "n": [1, 2, 3],
        "k": [3, None, 1],
        "g": ["b", "a", None],
        "ok": [True, None, False],
        "t": ["1990-01-31 14:30:00", None, "1990-07-01 00:00:00"],
    }


@pytest.mark.parametrize(
    ("name", "message"),
    [("vector.rds", "no data frames.*as.data.frame"), ("sequence.rds", "more than 100 MB")],
)
def test_r_files_that_are_refused(name, message):
    with pytest.raises(DataError, match=message):
        read_table(TABLES / name)


def test_compressed_and_damaged_spss(tmp_path, monkeypatch):
    path = tmp_path / "a.zsav"
    pyreadstat.write_sav(pd.DataFrame({"x": np.ones(50_000)}), path, compress=True)
    with pytest.raises(DataError, match=r"as an SPSS file.*cut short"):
        read_table(io.BytesIO(path.read_bytes()[:200]))
    monkeypatch.setattr(_archives, "ALWAYS", 1000)
    with pytest.raises(DataError, match="unpacks to more than"):
        read_table(path)
