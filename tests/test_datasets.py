import numpy as np
import pytest

from jaxsur import datasets
from jaxsur.errors import DataError

ROWS = {
    "grunfeld": 100,
    "grunfeld11": 220,
    "klein": 22,
    "kmenta": 20,
    "fulton": 111,
    "berndt_wood": 25,
    "tuna": 338,
    "orange_juice": 9649,
    "us_macro": 50,
    "us_quarterly": 203,
}


def test_names():
    assert datasets.names() == list(ROWS)


@pytest.mark.parametrize("name", ROWS)
def test_every_data_set_loads_and_is_described(name):
    data, text = datasets.load(name), datasets.describe(name)
    assert len(data) == ROWS[name]
    assert "Credit: " in text
    listed = text.partition("Columns:")[2]
    assert [c for c in data if c.rstrip("1234567").split("_")[0] not in listed] == []


def test_the_stated_identities_hold():
    klein, macro = datasets.load("klein"), datasets.load("us_macro")
    np.testing.assert_allclose(klein.gnp, klein.consump + klein.invest + klein.govExp)
    np.testing.assert_allclose(klein.wages, klein.privWage + klein.govWage)
    np.testing.assert_allclose(macro.Y, macro.C + macro.I + macro.Z)


def test_file_names_are_aliases_and_each_load_is_fresh():
    changed = datasets.load("grunfeld")
    changed["invest"] = 0.0
    assert datasets.load("grunfeld_greene5").equals(datasets.load("grunfeld"))
    assert datasets.load("grunfeld").invest[0] == 317.6


def test_unknown_name_gets_a_suggestion():
    with pytest.raises(DataError, match="Did you mean 'kmenta'"):
        datasets.load("kmneta")
