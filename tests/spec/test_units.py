"""Numbers with a currency or a unit are not the levels of a factor."""

import pytest

from jaxsur import DataError, JaxsurWarning
from jaxsur.spec.table import Table


def table(form, values=(10, 20, 35)):
    return Table({"x": [form.format(value) for value in values]})


@pytest.mark.parametrize(
    "form",
    [
        *("{} EUR", "{}EUR", "USD {}", "R$ {},50", "₹{}", "{} zł", "-{} euros", "1 2{} Mio. €"),
        *("${}M", "{} EUR/kg", "{}.2 kg", "{}.5 °C"),
    ],
)
def test_a_quantity_is_refused_unless_levels_are_asked_for(form):
    with pytest.raises(DataError, match=r"looks numeric .* in row 0. Remove the unit.*C\(x\)"):
        table(form).column("x")
    assert table(form).column("x", factor=True).nunique() == 3


@pytest.mark.parametrize(
    "form", ["{}.5 years", "{}.5 Tonnen", "{} kg", "{}km", "{} m²", "{} m2", "{} km/h"]
)
def test_many_values_are_no_levels(form):
    with pytest.raises(DataError, match="looks numeric"):
        table(form, range(20)).column("x")


@pytest.mark.parametrize(
    "cells", [["10 mg", "20 mg"], [f"{n} months" for n in range(24)], ["10 kg", "20 kg"]]
)
def test_a_few_doses_stay_a_factor_with_a_warning(cells):
    with pytest.warns(JaxsurWarning, match="fitted as a factor"):
        assert list(table("{}", cells).column("x")) == cells


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "3rd"],
        ["1A", "2B", "3M"],
        ["4 doors", "2 doors"],
        ["18-24", "25-34", "35 or more"],
        ["under 10 EUR", "10-20 EUR", "over 20 EUR"],
        ["1 low", "2 medium", "3 high"],
        ["EUR", "USD"],
        ["3G", "4G", "5G"],
        [f"{year}Q1" for year in range(1990, 2020)],
        [f"{year} Q2" for year in range(1990, 2020)],
        [f"{year}m2" for year in range(1990, 2020)],
        [f"{n}th" for n in range(4, 20)],
        [f"firm {n}" for n in range(20)],
    ],
)
def test_honest_factors(cells):
    assert list(table("{}", cells).column("x")) == cells
