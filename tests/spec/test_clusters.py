import pickle

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.errors import DataError, MissingDataWarning, SpecificationError
from jaxsur.spec.clusters import cluster_codes


def table(n=40):
    rng = np.random.default_rng(0)
    columns = {"y": rng.normal(size=n), "x": rng.normal(size=n), "t": rng.permutation(n)}
    return pd.DataFrame(columns | {"g": rng.integers(5, size=n)}, rng.permutation(n) + 100)


@pytest.mark.parametrize("time", [None, "t"])
def test_codes_follow_dropped_and_sorted_rows(time):
    data = table().assign(w=1.0)
    data.iloc[3, data.columns.get_indexer(["x"])] = np.nan
    data.iloc[7, -1] = 0
    data["g"] = data.g.where(data.x.notna())  # missing only where the row is dropped
    with pytest.warns(MissingDataWarning):
        model = jaxsur.SUR("y ~ x", data, weights="w", time=time)
    expected = data.set_index("y").g[model._design.y[:, 0]]
    for cluster in ("g", data.g.to_numpy(), data.g.tolist(), data.g.sort_index()):
        assert np.array_equal(cluster_codes(model, cluster).codes, expected)


@pytest.mark.parametrize("kind", ["pandas", "dict", "polars"])
def test_later_edits_do_not_reach_the_model(kind):
    data = frame = table()
    expected = frame.g.to_numpy(copy=True)
    if kind != "pandas":
        data = {name: frame[name].to_numpy(copy=True) for name in frame}
    if kind == "polars":
        data = pytest.importorskip("polars").DataFrame(data)
    model = jaxsur.SUR("y ~ x", data)
    if kind == "pandas":
        data.iloc[:, 3] = 0
    elif kind == "dict":
        data["g"][:] = 0
    else:
        data[0, "g"] = 99
    assert np.array_equal(cluster_codes(pickle.loads(pickle.dumps(model)), "g").codes, expected)


def test_a_column_that_cannot_be_pickled_does_not_stop_the_model():
    model = jaxsur.SUR("y ~ x", table().assign(odd=[lambda: 0] * 40, name=list("ab") * 20))
    assert cluster_codes(pickle.loads(pickle.dumps(model)), "name").number == 2


def test_a_row_of_a_panel_is_a_time():
    data = jaxsur.datasets.load("grunfeld").sample(frac=1, random_state=0)
    data["era"] = (data.year - 1935) // 5
    with pytest.warns(MissingDataWarning):
        model = jaxsur.SUR.from_panel("invest ~ lag(value)", data, entity="firm", time="year")
    for cluster in ("era", data.era, np.arange(20) // 5):
        assert np.array_equal(cluster_codes(model, cluster).codes, np.arange(1, 20) // 5)
    with pytest.raises(DataError, match="differs between entities"):
        cluster_codes(model, "firm")


def test_arrays_have_no_columns():
    data = table()
    model = jaxsur.SUR.from_arrays(data[["y"]].to_numpy(), [data[["x"]].to_numpy()])
    assert cluster_codes(model, data.g.to_numpy()).number == 5
    with pytest.raises(SpecificationError, match="built from arrays"):
        cluster_codes(model, "g")


@pytest.mark.slow
def test_a_loaded_model_has_only_its_own_columns(tmp_path):
    data = table()
    jaxsur.SUR("y ~ x", data).fit(1000, seed=0).save(tmp_path / "fit.nc")
    model = jaxsur.load(tmp_path / "fit.nc")._model
    assert np.array_equal(cluster_codes(model, data.g).codes, data.g)
    with pytest.raises(SpecificationError, match="loaded fit has only"):
        cluster_codes(model, "g")


@pytest.mark.parametrize(
    ("cluster", "error", "message"),
    [
        ("gg", SpecificationError, "Did you mean 'g'"),
        ("same", DataError, "is constant"),
        ("gappy", DataError, "is missing in row"),
        (np.arange(39), DataError, "39 values for 40 rows"),
        (pd.Series(range(40)), DataError, "different index"),
        (["g", "t"], SpecificationError, "one column"),
        (np.ones((40, 2)), SpecificationError, "one-dimensional"),
        (True, SpecificationError, "not bool"),
    ],
)
def test_bad_clusters(cluster, error, message):
    data = table().assign(same="a", gappy=lambda d: d.g.where(d.t > 2))
    with pytest.raises(error, match=message):
        cluster_codes(jaxsur.SUR("y ~ x", data), cluster)
