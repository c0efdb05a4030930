"""Seemingly unrelated regressions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from jaxsur.errors import DataError, ImproperPosteriorError
from jaxsur.models._groups import Grouped
from jaxsur.noise import Noise
from jaxsur.noise._base import Serial
from jaxsur.priors import Jeffreys, Prior
from jaxsur.results.storage.recipe import recorded
from jaxsur.spec import build
from jaxsur.spec.checks import shared_response
from jaxsur.spec.factors import Grouping
from jaxsur.spec.restrictions import restriction_texts


class SUR(Grouped):
    """Regression equations whose errors are correlated within a row.

    `equations` is `{label: formula}`, or a list of formulas that are labelled by their responses.
    `data` is a pandas or polars table. The prior defaults to `priors.Jeffreys()`, and `noise` to
    `noise.Normal()`. `restrictions` are strings such as `"a[x] = b[x]"` and `"0 < a[x] < 1"`.
    A row with a missing value is dropped from all equations, with a warning, unless `missing` is
    "impute". `weights`, a column's name or an array, divide each row's covariance. `time` names a
    column on which to sort the rows, and by which to label them.

    `absorb` names columns whose levels each have a fixed effect in every equation, in place of the
    intercepts. `groups` names columns whose levels each have a random intercept, correlated across
    the equations. `fit.effects` gives either kind.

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
        absorb: Iterable[str] | str = (),
        groups: Iterable[str] | str = (),
    ) -> None:
        prior, restrictions = (
            Jeffreys() if prior is None else prior,
            restriction_texts(restrictions),
        )
        design = build.from_formulas(
            equations,
            data,
            missing=missing,
            weights=weights,
            time=time,
            dynamic=isinstance(noise, Serial),
            identified=_needs_data(prior, restrictions),
            grouping=Grouping.checked(absorb, groups),
        )
        self._prepare(design, prior, restrictions, noise)
        if problem := shared_response(design):
            self._cautions = (*self._cautions, problem)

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
        prior, restrictions = (
            Jeffreys() if prior is None else prior,
            restriction_texts(restrictions),
        )
        design = build.from_panel(
            formula,
            data,
            entity=entity,
            time=time,
            missing=missing,
            weights=weights,
            identified=_needs_data(prior, restrictions),
        )
        model = cls.__new__(cls)
        try:
            model._prepare(design, prior, restrictions, noise)
        except (DataError, ImproperPosteriorError) as error:
            if len(design.labels) <= len(design.y):
                raise
            raise type(error)(f"{error} {build.pooling_advice(str(entity))}") from None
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
        cautions = self._cautions or self._design.cautions
        return not (cautions or self._noise._may_have_unit_root(self._posterior.errors))


def _needs_data(prior: Prior, restrictions: Sequence[str]) -> bool:
    """Whether nothing but the data can settle a coefficient."""
    return isinstance(prior, Prior) and prior._relies_on_data and not restrictions
