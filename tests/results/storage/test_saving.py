"""Saved fits. The files in fixtures/format1 stand for users' own, so most tests sample nothing."""

import datetime
import json
import os
import pickle
import warnings
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pytest
from every_sampler import SAMPLERS
from fixtures.make_format1 import FOLDER, facts, long, new_rows, numbers, quarters
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import simulate

import jaxsur
from jaxsur import SEM, SUR, TVP, SparseSUR, noise, priors
from jaxsur.errors import DataError, JaxsurWarning, SamplingWarning, SpecificationError
from jaxsur.models.storage import load
from jaxsur.results.storage import netcdf
from jaxsur.results.storage.codec import Decoder, Encoder
from jaxsur.results.summaries.arviz_adapter import _arviz
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.auto import Drawn

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxsur.errors.SamplingWarning", "ignore::jaxsur.errors.MissingDataWarning"
)
NAMES = ["sur-weighted", "sur-chains", "streamed", "sem", "var", "tvp", "sparse"]
NAMES += ["absorbed", "grouped", "bvar"]
FLAT = priors.Custom(lambda p: 0.0 * p["a[x]"], proper=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def invented(model, seed=7):
    """A fit whose draws are made up, since storage must keep whatever they are."""
    rng, m = np.random.default_rng(0), len(model.labels)
    values = {
        "beta": rng.normal(size=(len(model.coefficient_names), 90)).T / 4,
        "omega": (np.eye(m) + 0.5) * rng.uniform(1, 2, (90, 1, 1)),
    }
    sample = Sample(values, rng.normal(size=90) / 9)
    return model._finish(Drawn(sample, "dmc"), seed)


def assert_same(fit, loaded):
    assert type(loaded) is type(fit)
    assert (str(loaded), facts(loaded)) == (str(fit), facts(fit))
    pd.testing.assert_frame_equal(loaded.summary([0.1]), fit.summary([0.1]), check_exact=True)
    np.testing.assert_equal(loaded.diagnostics, fit.diagnostics)
    np.testing.assert_array_equal(loaded.log_weights, fit.log_weights)
    for key in fit.draws:
        np.testing.assert_array_equal(loaded.draws[key], fit.draws[key], strict=True)
        np.testing.assert_array_equal(loaded.weighted_draws[key], fit.weighted_draws[key])


def round_trip(fit, path, **options):
    fit.save(path)
    loaded = load(path, **options)
    assert set(vars(fit)) >= set(vars(loaded))
    assert_same(fit, loaded)
    assert repr(loaded.model) == repr(fit.model)
    assert (loaded.model.prior, loaded.versions) == (fit.model.prior, fit.versions)
    pd.testing.assert_index_equal(loaded._design.index, fit._design.index)
    np.testing.assert_array_equal(loaded.predict().draws, fit.predict().draws)
    return loaded


@pytest.mark.parametrize("name", NAMES)
def test_files_of_format_1_give_the_numbers_that_they_gave(name, path):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    fit = load(FOLDER / f"{name}.nc")
    assert facts(fit) == expected["facts"]
    for key, found in numbers(fit, new_rows(name)).items():
        np.testing.assert_allclose(found, expected["numbers"][key], 1e-9, 1e-12, err_msg=key)
    assert "unused" not in fit.specification["columns"]
    assert fit.versions["formulaic"] == "1.2.2"
    round_trip(fit, path)
    posterior = _arviz().from_netcdf(path).posterior
    assert list(posterior["coefficient"].values) == list(fit.coefficient_names)
    for key, draws in fit.draws.items():
        stored = posterior[key].values
        np.testing.assert_array_equal(stored.reshape(draws.shape), draws, strict=True)
    assert posterior.sizes["chain"] == (fit._sample.chains or 1)


def _models():
    data, plain = quarters(), ["a ~ x", "b ~ z"]
    zoned = pd.date_range("2020-03-20", periods=33, tz="Europe/Paris", name="day")
    y, xs = simulate(0, n=40, sizes=(3, 3))
    y[3, 0], y[9], xs[1][5, 1] = np.nan, np.nan, np.nan
    weights = np.r_[0, 0, np.nan, np.linspace(1, 2, 37)]
    kinds = data.assign(
        bin=pd.cut(data["z"], 2),
        count=pd.array([None, *range(32)], "Int64"),
        flag=data["z"] > 0,
        word=np.resize(["u", None, "v", "u", "v"], 33),
    )
    names = ["a[Intercept]", "a[x]", "b[Intercept]", "b[z]"]
    covariance = pd.DataFrame(np.eye(4) + 0.1, names, names)
    odd = {'q"/\\\n\0😀': "`$` ~ x", 3: "b ~ z", "$": "total ~ w + x"}
    return {
        "kinds": lambda: SUR(["a ~ bin + count", "b ~ flag + word"], kinds.set_axis(zoned)),
        "dot": lambda: SUR("a ~ . - b", data[["a", "b", "x", "w"]], weights="w"),
        "time": lambda: SUR(plain, data.reset_index()[::-1], time="quarter", weights=data["w"]),
        "levels": lambda: SUR.from_panel(
            "y ~ lag(x)", long(data).set_index(["unit", "quarter"]), entity="unit", time="quarter"
        ),
        "dict": lambda: SUR(plain, {k: data[k].tolist() for k in "abxz"}, weights=range(33)),
        "odd": lambda: SUR(odd, data.assign(**{"$": data["a"] ** 2}).set_axis([*"ab"] * 16 + [1])),
        "generator": lambda: SUR(plain, data, restrictions=(r for r in ["a[x] = b[z]"])),
        "normal": lambda: SUR(plain, data, prior=priors.Normal(covariance=covariance)),
        "infinite": lambda: SUR(plain, data, prior=priors.Normal({"a[x]": 1}, [np.inf, 1, 2, 3])),
        "student": lambda: SUR(plain, data, noise=noise.StudentT(5), prior=priors.Jeffreys(4)),
        "conjugate": lambda: SUR(plain, data, prior=priors.RecursiveConjugate(0.1)),
        "arrays": lambda: SUR.from_arrays(y, xs, weights=weights),
        "shared": lambda: SUR.from_arrays(y, [xs[1]] * 2),
        "instruments": lambda: SEM("b ~ z + [a ~ x + w]", data),
    }


@pytest.mark.parametrize("name", _models())
def test_models_are_rebuilt(name, path):
    fit = invented(_models()[name](), seed=2**70)
    attributes = set(vars(fit))
    loaded = round_trip(fit, path)
    assert attributes <= set(vars(loaded))
    assert loaded.model.restrictions == fit.model.restrictions
    assert len(_arviz().from_netcdf(path).posterior["equation"]) == len(fit.model.labels)


def test_every_constructor_gives_its_model_back(path):
    data, (y, xs) = quarters(), simulate(0, n=40, sizes=(3, 3))
    y[3, 0], y[9], xs[1][5, 1] = np.nan, np.nan, np.nan
    panel = {"entity": "unit", "time": "quarter"}
    loadings = pd.DataFrame({"level": [1, 0, 1, 0], "slope": [0, 1, 0, 2]})
    for model in [
        SUR.from_arrays(y, xs, missing="impute", prior=priors.Weak()),
        TVP.from_arrays(y, xs, missing="impute", pooled=True, constant={"x0"}),
        TVP(["a ~ x", "b ~ z"], data, loadings=loadings, transition=np.eye(2) / 2),
        SparseSUR.from_arrays(y, xs, always=["x0"], prior=priors.SpikeSlab(slab=2)),
        SparseSUR.from_panel("y ~ 0 + x", long(data), **panel),
        SUR.from_panel("y ~ x", long(data), prior=priors.Hierarchical(["x"]), **panel),
    ]:
        fit = load(FOLDER / "streamed.nc")
        fit._model, fit._design = model, model._design
        fit.save(path)
        assert repr(load(path).model) == repr(model)
        assert load(path).model.prior == model.prior


def test_a_model_owns_its_data_and_holds_no_column_twice(path):
    data = {name: quarters()[name].to_numpy(copy=True) for name in "abxzw"}
    restrictions = ["a[x] > -9"]
    model = SUR(["a ~ x", "b ~ exp(z)"], data, weights=data["w"], restrictions=restrictions)
    for column in data.values():
        column[:] = 1
    restrictions.clear()
    assert np.shares_memory(model._recipe.columns["x"], model._design.xs[0])
    specification = round_trip(invented(model), path).specification
    assert (specification["constructor"], specification["columns"]) == ("SUR", [*"abxz"])
    assert specification["arguments"]["prior"] == {"type": "Jeffreys", "power": None}


def test_loading_repeats_the_warnings(path):
    fit = load(FOLDER / "var.nc")
    fit.warnings = ("One doubt.", "Another.")
    fit.save(path)
    with pytest.warns(SamplingWarning) as caught:
        loaded = load(path)
    assert tuple(str(each.message) for each in caught) == loaded.warnings == fit.warnings


@pytest.mark.parametrize("family", [SUR, SEM])
def test_formulas_outside_the_allowlist_run_only_if_trusted(family, path, monkeypatch):
    data = quarters()
    fit = invented(family(["a ~ x.abs()", "b ~ z + a"], data))
    fit.save(path)
    with monkeypatch.context() as patch:
        patch.setattr("jaxsur.spec.build.evaluate", lambda *_: pytest.fail("A formula ran."))
        loaded = load(path)
    assert_same(fit, loaded)
    if family is SUR:
        np.testing.assert_array_equal(loaded.predict().draws, fit.predict().draws)
    else:
        assert str(loaded.reduced_form()) == str(fit.reduced_form())
    for use in (lambda: loaded.predict(data), lambda: loaded.forecast(2, data[:2])):
        with pytest.raises(SpecificationError, match="trusted=True"):
            use()
    loaded.save(path)
    trusted = load(path, trusted=True)
    np.testing.assert_array_equal(trusted.predict(data).draws, fit.predict(data).draws)


@pytest.mark.parametrize("name", ["sparse", "tvp", "var"])
def test_the_fits_own_rows_need_no_formula(name, monkeypatch):
    def refuse(*_):
        raise SpecificationError("Not allowed.")

    fit = load(FOLDER / f"{name}.nc")
    monkeypatch.setattr("jaxsur.spec.formulas.check_formula", refuse)
    loaded = load(FOLDER / f"{name}.nc")
    assert_same(fit, loaded)
    np.testing.assert_array_equal(loaded.predict().draws, fit.predict().draws)
    if name == "sparse":
        pd.testing.assert_frame_equal(loaded.top_models(), fit.top_models())
    with pytest.raises(SpecificationError, match="trusted=True"):
        loaded.forecast(3, new_rows(name))


@pytest.mark.parametrize("family", [SUR, SEM])
def test_a_custom_prior_is_needed_only_by_what_evaluates_it(family, path):
    data = quarters()
    fit = invented(family(["a ~ x", "b ~ z + a"], data, prior=FLAT))
    fit.save(path)
    loaded = pickle.loads(pickle.dumps(load(path)))
    assert_same(fit, loaded)
    np.testing.assert_array_equal(loaded.predict(data).draws, fit.predict(data).draws)
    for use in (loaded.log_marginal_likelihood, lambda: loaded.model):
        with pytest.raises(SpecificationError, match=r"load\(path, prior="):
            use()
    loaded.save(path)
    assert load(path, prior=FLAT).model.prior is FLAT
    for wrong in (priors.Weak(), priors.Custom(FLAT.log_density)):
        with pytest.raises(SpecificationError, match="that was fitted"):
            load(path, prior=wrong)
    with pytest.raises(SpecificationError, match="its own prior"):
        load(FOLDER / "sem.nc", prior=FLAT)


def test_a_changed_transform_cannot_change_predictions(path, monkeypatch):
    from formulaic.transforms import TRANSFORMS

    fit = invented(SUR(["a ~ x", "b ~ log(w)"], quarters()))
    fit.save(path)
    monkeypatch.setitem(TRANSFORMS, "log", lambda x: np.log(x) * (1 + 1e-6))
    with pytest.warns(JaxsurWarning, match="regressors of 'b'"):
        loaded = load(path)
    assert_same(fit, loaded)
    with pytest.raises(SpecificationError, match="versions that made it"):
        loaded.predict(quarters())


def test_a_model_that_a_release_refuses_keeps_its_draws(monkeypatch):
    def refuse(*_, **__):
        raise DataError("No longer offered.")

    fit = load(FOLDER / "sem.nc")
    fit._model._first_stages = ()  # which only a rebuilt model can print
    monkeypatch.setattr("jaxsur.models._system.check_design", refuse)
    with pytest.warns(JaxsurWarning, match="No longer offered"):
        assert_same(fit, load(FOLDER / "sem.nc"))


def test_foreign_newer_and_absent_files_are_named(path):
    with pytest.raises(DataError, match="Cannot read"):
        load(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(DataError, match="not a saved fit"):
        load(path)
    with h5py.File(path, "w") as file:
        file["posterior/beta"] = [1.0]
    with pytest.raises(DataError, match="another program"):
        load(path)
    with h5py.File(path, "a") as file:
        file.attrs.update(jaxsur_format=2, jaxsur_version="9.0")
    with pytest.raises(DataError, match=r"format 2, from jaxsur 9\.0.*Upgrade"):
        load(path)
    netcdf.write(path, netcdf.Posterior({}, None, 1, {}, {}), {"seed": 1})
    with pytest.raises(DataError, match="damaged"):
        load(path)
    with pytest.raises(SpecificationError, match="path of a file"):
        load(3)


def test_damage_is_refused_or_harmless(path):
    content, refused = (FOLDER / "sur-chains.nc").read_bytes(), 0

    def text():
        return json.dumps(Encoder(np.ndarray.tolist)(netcdf.read(path)))

    path.write_bytes(content)
    whole = text()
    for at in range(0, len(content), len(content) // 40):
        path.write_bytes(content[:at])
        with pytest.raises(DataError, match="truncated"):
            load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :])
        try:
            assert text() == whole
        except DataError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("room", [100, 3000, 9000, 30_000])
def test_a_full_disk_leaves_the_old_file(path, room):
    resource = pytest.importorskip("resource")
    fit, limits = load(FOLDER / "sem.nc"), resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        with pytest.raises(OSError, match="too large"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_text(), os.listdir(path.parent)) == ("old", [path.name])


def _recoded(value):
    return Decoder(np.array)(json.loads(json.dumps(Encoder(np.ndarray.tolist)(value))))


_SCALARS = st.none() | st.integers() | st.text() | st.floats(allow_nan=False) | st.dates()


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.recursive(
        _SCALARS,
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_SCALARS, inner),
        max_leaves=6,
    )
)
def test_plain_values_survive(value):
    assert repr(_recoded(value)) == repr(value)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=3, freq="MS", unit="s"),
        pd.date_range("2000", periods=3, tz="dateutil/Asia/Tokyo").tz_convert("+05:30"),
        pd.period_range("2000", periods=3, freq="Q-MAR"),
        pd.to_timedelta([1, None], "D"),
        pd.CategoricalIndex([2, None], [3, 2, 1], ordered=True),
        pd.Index([datetime.date(2000, 1, 1), Decimal("1.10"), ("a", 1), pd.Period("2000"), b"x"]),
        pd.MultiIndex.from_product([["a"], [1.5, 2]], names=["$", None]),
        pd.Index([True, None], dtype="boolean"),
    ],
)
def test_labels_survive(index):
    pd.testing.assert_index_equal(_recoded(index), index, exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shrinkage-dmc", "hierarchical-gibbs", "vma-gibbs", "sur-hybrid"])
def test_sampled_fits_survive(name, path):
    build, options = SAMPLERS[name]
    round_trip(build().fit(403, seed=0, **options), path)


@pytest.mark.slow
def test_streamed_chains_and_members_of_many_survive(path):
    build, options = SAMPLERS["sur-gibbs"]
    round_trip(build().fit(2000, seed=0, keep=100, **options), path)
    with warnings.catch_warnings(action="ignore"):
        for fit in jaxsur.fit_many([build, build], 500, seed=0):
            round_trip(fit, path)
