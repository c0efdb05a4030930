"""Seemingly unrelated regressions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from jaxsur.models._system import System
from jaxsur.noise import Noise
from jaxsur.priors import Jeffreys, Prior
from jaxsur.results.storage.recipe import recorded
from jaxsur.spec import build


class SUR(System):
    """Regression equations whose errors are correlated within a row.

    `equations` is `{label: formula}`, or a list of formulas that are labelled by their responses.
    `data` is a pandas or polars table. The prior defaults to `priors.Jeffreys()`, and `noise` to
    `noise.Normal()`. `restrictions` are strings such as `"a[x] = b[x]"` and `"0 < a[x] < 1"`.
    A row with a missing value is dropped from all equations, with a warning, unless `missing` is
    "impute". `weights`, a column's name or an array, divide each row's covariance. `time` names a
    column on which to sort the rows, and by which to label them.

    A model is checked when it is built and never changes afterwards.

    >>> sur = jaxsur.SUR({"demand": "consump ~ income", "price": "price ~ farmPrice"}, data)
    >>> sur.coefficient_names
    ('demand[Intercept]', 'demand[income]', 'price[Intercept]', 'price[farmPrice]')
    """

    @recorded
    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        noise: Noise | None = None,
        missing: str = "drop",
        weights: Any = None,
        time: str | None = None,
    ) -> None:
        design = build.from_formulas(equations, data, missing=missing, weights=weights, time=time)
        self._prepare(design, Jeffreys() if prior is None else prior, restrictions, noise)

    @classmethod
    @recorded
    def from_panel(
        cls,
        formula: str,
        data: Any,
        *,
        entity: str,
        time: str,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        noise: Noise | None = None,
        missing: str = "drop",
        weights: Any = None,
    ) -> Self:
        """One equation for each entity of long data, labelled by it, with rows aligned on time."""
        design = build.from_panel(
            formula, data, entity=entity, time=time, missing=missing, weights=weights
        )
        model = cls.__new__(cls)
        model._prepare(design, Jeffreys() if prior is None else prior, restrictions, noise)
        return model

    @classmethod
    @recorded
    def from_arrays(
        cls,
        y: Any,
        xs: Iterable[Any],
        *,
        prior: Prior | None = None,
        restrictions: Iterable[str] | str = (),
        noise: Noise | None = None,
        missing: str = "drop",
        weights: Any = None,
    ) -> Self:
        """From y (n, m) and m arrays (n, p_j), named y0, y1, ... and x0, x1, ...; no intercept."""
        design = build.from_arrays(y, xs, missing=missing, weights=weights)
        model = cls.__new__(cls)
        model._prepare(design, Jeffreys() if prior is None else prior, restrictions, noise)
        return model

    def _warns_only_of_weights(self) -> bool:
        return not (self._cautions or self._noise._may_have_unit_root(self._posterior.errors))
