"""Rows of a file that are not observations."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxsur import JaxsurWarning, SpecificationError, read_table
from jaxsur.spec.files._summaries import summary_rows

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "year": range(1980, 2016),
        "A": RNG.normal(200, 1.5, 36).round(2),
        "B": RNG.normal(100, 2, 36).round(2),
    }
)
CLEAN = DATA.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def read(content, **options):
    """The table, and the warnings as one text."""
    content = content.encode() if isinstance(content, str) else content
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read_table(io.BytesIO(content), **options)
    assert all(each.category is JaxsurWarning for each in caught)
    return table.reset_index(drop=True), "\n".join(str(each.message) for each in caught)


def row(label, statistic, decimals=2):
    return f"{label},{statistic(DATA.A):.{decimals}f},{statistic(DATA.B):.{decimals}f}\n"


@pytest.mark.parametrize(
    "rows",
    [
        row("", np.sum),
        row("", np.sum, 0),
        row("", np.mean),
        row("", np.mean, 1),
        row(DATA.year.sum(), np.sum),
        row(2016, np.sum),
        row("Jumla", np.sum),
        row("Ø", np.mean, 0),
        row("合計", np.median),
        row("Total 1980-2015", lambda x: x.sum() + 0.02),
        row("", lambda x: x[1:].sum()),
        "\n" + row("", np.sum),
        row("", np.sum) + row("", np.mean),
        row("Keskiarvo", np.mean) + row("Hajonta", np.std) + "N,36,36\n",
        row("", np.min) + row("", np.max) + row("", np.mean),
        row("Suma", np.sum) + "Cambio,3.5,-1\n",
        f",{DATA.A.sum():.2f},{DATA.B.mean():.2f}\n",
        f",{DATA.A.sum():.2f},\n",
        ",=SUM(B2:B37),=SUM(C2:C37)\n",
        "Total,,\n",
    ],
)
def test_summaries_are_left_out_by_name(rows):
    table, said = read(CLEAN + rows + "Source: a yearbook\n")
    assert_frame_equal(table, DATA)
    for line, text in enumerate(rows.splitlines(), 38):
        assert (f"line {line}: left out" in said) == bool(text)


def _workbook(frame):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def _stata(frame):
    frame.astype({"A": "float32"}).to_stata(file := io.BytesIO(), write_index=False)
    return file.getvalue()


@pytest.mark.parametrize("statistic", ["sum", "mean"])
@pytest.mark.parametrize(
    "save",
    [
        _workbook,
        _stata,
        lambda frame: frame.to_parquet(),
        lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    ],
)
def test_a_summary_with_no_label_in_every_format(save, statistic):
    frame = DATA[["A", "B"]]
    content = save(pd.concat([frame, frame.agg([statistic])], ignore_index=True))
    table, said = read(content)
    np.testing.assert_allclose(table, frame, rtol=1e-6)
    assert f"the {statistic}s of the rows above" in said
    kept, said = read(content, keep_rows=int(said.split("--keep-rows ")[1][:2]))
    assert (len(kept), said) == (37, "")


def test_the_label_of_a_total_is_no_level():
    frame = pd.DataFrame({"g": pd.Categorical(["a", "b", "Total"]), "x": [1, 2, 3]})
    assert list(read(frame.to_parquet())[0].g.cat.categories) == ["a", "b"]


@pytest.mark.parametrize(
    "rows",
    [
        "Transform:,5,5\n",
        "factors,1,0\ntransform,5,2\n",
        "Code,5,2\n",
        ",5,2\n",
        "1,2,3\n",
        ",EUR,kg\n",
        ",,%\n",
        "-,-,1000 t\n",
        "year,(index),Billions of dollars\n",
    ],
)
def test_codes_and_units_are_left_out_by_name(rows):
    table, said = read(f"{HEADER}\n{rows}{BODY}")
    assert_frame_equal(table, DATA)
    lines = range(2, 2 + rows.count("\n"))
    assert all(f"line {line}: left out" in said for line in lines)
    assert len(read(f"{HEADER}\n{rows}{BODY}", keep_rows=lines)[0]) == 36 + len(lines)


def test_the_label_of_codes_may_stand_in_any_column():
    text = DATA[["B", "A", "year"]].to_csv(index=False, header=False)
    for label in ("Transform:", "Code", ""):
        assert_frame_equal(read(f"B,A,year\n5,2,{label}\n{text}")[0][list(DATA)], DATA)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN + ",201.11,99.87\n",
        CLEAN + "2016,,\n",
        CLEAN + "\n2016,900.5,700.5\n",
        CLEAN.replace("\n", "\n\n"),
        "x,y\n1,1\n2,2\n3,3\n",
        "t,x,y\n1,1,2\n2,3,4\n3,2,3\n",
        "a,b,c,y\n10,150,2,7.3\n20,150,4,8.1\n10,200,4,6.6\n20,200,2,9.4\n15,175,3,7.9\n",
        "rating,y\npoor,1.5\naverage,2.5\ngood,4.1\naverage,2.2\n",
        "topic,a,b\nfactors,1,2\nprices,3,1\nwages,2,2\n",
        "a,b\n1,1\n" + "".join(f"{1.03**t:.3f},{1.05**t:.3f}\n" for t in range(1, 30)),
        "name,x\na,12%\nb,3\nc,5\n",
        "name,x,y\na,1,2\n\nb,NA,NA\nc,3,5\n",
    ],
)
def test_observations_that_look_odd_are_kept(content):
    table, said = read(content)
    assert (len(table), said) == (len(content.split()) - 1, "")


def test_totals_of_groups_are_kept_with_a_warning():
    table, said = read("g,x\na,1\nb,2\nTotal,3\na,5\nb,4\nTotal,9\n")
    assert len(table) == 6
    assert "'Total' labels 2 rows" in said


def test_honest_tables_rarely_lose_a_row():
    rng = np.random.default_rng(1)
    kinds = [
        lambda shape: rng.normal(100, 2, shape).round(2),
        lambda shape: rng.normal(0, 1, shape).round(1),
        lambda shape: rng.normal(0, 1, shape).cumsum(0),
        lambda shape: rng.integers(1, 6, shape),
        lambda shape: rng.random(shape) < 0.2,
        lambda shape: rng.poisson(rng.lognormal(0, 1, (shape[0], 1)), shape),
        lambda shape: (rng.lognormal(3, 2, (shape[0], 1)) * rng.lognormal(0, 0.1, shape)).round(),
    ]
    shapes = [(rows, columns) for rows in (3, 4, 6, 12, 60) for columns in (1, 2, 3, 6)] * 8
    tables = [kind(shape).astype(float) for kind in kinds for shape in shapes]
    alarms = sum(bool(summary_rows(each, np.ones(min(8, len(each) - 1)))) for each in tables)
    assert alarms <= 1 < len(tables) / 1000


def test_rows_to_keep_are_numbers():
    with pytest.raises(SpecificationError, match="--keep-rows"):
        read(CLEAN, keep_rows="last")


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\nSeries ID,2304402,2304370\n{BODY}",
        f"{HEADER}\nCode,11,12\n{BODY}",
        f"{HEADER}\n{row('Total', np.sum)}{BODY}",
        CLEAN + row("Min", np.min) + row("Max", np.max),
    ],
    ids=["identifiers", "codes", "total first", "extremes"],
)
def test_a_word_in_place_of_a_year_marks_no_observation(content):
    table, warned = read(content)
    assert_frame_equal(table, DATA)
    assert "a word in place of a date" in warned


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        (row("Total (all countries)", lambda x: 1.003 * x.sum()), False),
        (row("OECD average", lambda x: x.mean() + 1), True),
        (row("World", lambda x: x[:-1].sum()), True),
    ],
)
def test_a_doubtful_row_among_names_is_never_read_quietly(last, kept):
    table, warned = read(
        DATA.assign(year=[f"Land {n}" for n in range(36)]).to_csv(index=False) + last
    )
    assert "line 38" in warned
    assert len(table) == 36 + kept
