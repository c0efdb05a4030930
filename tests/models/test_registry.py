"""A new family is a model, a fit and a row in the registry, and nothing guesses a family."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur import cli
from jaxsur.models.registry import FAMILIES, METHODS, REPEATED, Family, Flag
from jaxsur.results.export.report import ReportTable
from jaxsur.results.storage import netcdf
from jaxsur.results.storage.recipe import recorded

DATA = jaxsur.datasets.load("kmenta")
SPEC = {"series": ["consump", "price"], "common": "income"}


class CommonFit(jaxsur.Fit):
    _coefficients_note = "Every equation has the same regressor."

    def _family_tables(self):
        table = pd.DataFrame({"mean": self._model._means}, self._design.labels)
        yield ReportTable("Sample means", "", "", lambda: table)

    def _family_figures(self):
        yield "Slopes", "", lambda: self.plot_forest(self.coefficient_names[1::2])

    def _family_document(self):
        return {"means": self._model._means}

    @staticmethod
    def _restored_attributes(document, design):
        return {"_means": document["means"]}

    @staticmethod
    def _rebuilt_arrays(document, model):
        return {"means": (document["means"], model._means)}


class Common(jaxsur.SUR):
    """Like a VAR, it takes series in place of equations, and has a required option."""

    _result = CommonFit

    @recorded
    def __init__(self, series, data, *, common: str, prior=None, restrictions=(), noise=None):
        formulas = [f"{name} ~ {common}" for name in series]
        super().__init__(formulas, data, prior=prior, restrictions=restrictions, noise=noise)
        self._means = self._design.y.mean(axis=0)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    flags = Flag("--series", "series", REPEATED, ""), Flag("--common", "common", {}, "")
    monkeypatch.setitem(FAMILIES, "common", Family(Common, flags=flags))


def test_a_new_family_is_built_saved_loaded_and_reported(tmp_path):
    fit = jaxsur.from_spec(SPEC, DATA).fit(seed=0)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    assert (type(loaded), type(loaded.model)) == (CommonFit, Common)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    page = loaded.report()
    assert "Missing from this page" not in page
    for part in ("Common fit", "Sample means", 'alt="Slopes', CommonFit._coefficients_note):
        assert part in page


def test_what_a_new_family_saves_is_checked_and_restored(tmp_path, monkeypatch):
    fit = jaxsur.from_spec(SPEC, DATA).fit(seed=0)
    monkeypatch.setattr(CommonFit, "_family_document", lambda _: {"means": np.array([1.0, 2.0])})
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(jaxsur.JaxsurWarning, match="no longer give the means"):
        assert jaxsur.load(tmp_path / "fit.nc").model._means.tolist() == [1, 2]


def test_a_new_family_has_its_flags_in_the_command(tmp_path):
    DATA.to_csv(source := tmp_path / "data.csv", index=False)
    flags = "--model common --series consump --series price --common income --seed 0 --no-cache"
    assert cli.main(["fit", str(source), *flags.split(), "--out", str(tmp_path / "fit.nc")]) == 0
    assert netcdf.read(tmp_path / "fit.nc")["constructor"] == "Common"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"common": None}, "Model common needs 'common'"),
        ({"equations": "consump ~ price"}, "Model common takes no 'equations'"),
        ({"model": "sur", "equations": "consump ~ price"}, "is for model common, not sur"),
    ],
)
def test_a_spec_is_checked_against_a_new_family(changes, message):
    with pytest.raises(jaxsur.SpecificationError, match=message):
        jaxsur.from_spec(SPEC | changes, DATA)


def test_the_methods_of_all_families_are_listed_once():
    assert len(set(METHODS)) == len(METHODS)
    assert {"auto", "hybrid", "dmc-covariance", "ando"} <= set(METHODS)


def guesses(source):
    """The lines that probe a fit or a model with `hasattr`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(ast.Name("hasattr"), [subject, _]):
                name = ast.unparse(subject).rpartition(".")[2].lstrip("_")
                if name in ("self", "fit", "model", "family"):
                    yield node.lineno


def test_nothing_guesses_a_family():
    assert [*guesses('hasattr(fit, "states")\nhasattr(self._model, "_space")')] == [1, 2]
    root = Path(jaxsur.__file__).parent
    found = [
        f"{path.relative_to(root)}:{line}"
        for path in root.rglob("*.py")
        for line in guesses(path.read_text("utf-8"))
    ]
    assert not found
