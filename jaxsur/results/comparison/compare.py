"""Fits of the same responses, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, JaxsurError, SamplingWarning, SpecificationError, _warn
from jaxsur.results.comparison.criteria import Criteria, Criterion
from jaxsur.runtime.weights import normalised
from jaxsur.spec.arguments import choice
from jaxsur.spec.new_data import fitted_responses

_CRITERIA = ("loo", "dic", "bpic", "marginal", "partial")


def compare(
    fits: Mapping[Any, Any], criterion: str = "loo", *, training: Any = None
) -> pd.DataFrame:
    """A table of `{name: fit}`, best first, with each fit's difference from the best.

    `criterion` is "loo", "dic", "bpic", "marginal" (the marginal likelihood) or "partial" (that of
    the other rows given the `training` rows). The last two give Bayes factors, and probabilities
    for models that are equally likely beforehand.

    >>> other = jaxsur.SUR({"demand": "consump ~ trend", "price": "price ~ farmPrice"}, data)
    >>> fits = {"trend": other.fit(seed=0), "income": model.fit(seed=0)}
    >>> list(jaxsur.compare(fits, "dic").index)
    ['income', 'trend']
    """
    criterion = choice("criterion", criterion, _CRITERIA)
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError("compare takes a dict of fits, as in {'small': a, 'large': b}.")
    if (criterion == "partial") != (training is not None):
        raise SpecificationError("criterion='partial' and `training` go together. Give both.")
    first = next(iter(fits))
    for name, fit in fits.items():
        if not isinstance(fit, Criteria):
            raise SpecificationError(
                f"compare: {name!r} is a {type(fit).__name__}. Pass the result of model.fit()."
            )
        _check_same_data(first, fits[first], name, fit)

    results = {}
    for name, fit in fits.items():
        try:
            results[name] = _evaluate(fit, criterion, training)
        except JaxsurError as error:
            raise type(error)(f"Fit {name!r}: {error}") from None
    sign = 1 if criterion in ("dic", "bpic") else -1
    results = dict(sorted(results.items(), key=lambda item: sign * item[1].value))
    ranked = list(results.values())
    table = _predictive(ranked) if isinstance(ranked[0], Criterion) else _evidence(ranked)
    table.insert(0, criterion, [result.value for result in ranked])
    table.index = pd.Index(list(results), name="model", tupleize_cols=False)

    warnings = {name: (*fits[name].warnings, *each.warnings) for name, each in results.items()}
    table["warning"] = [bool(messages) for messages in warnings.values()]
    for name, messages in warnings.items():
        if messages:
            _warn(f"Fit {name!r}: {' '.join(dict.fromkeys(messages))}", SamplingWarning)
    return table


def _evaluate(fit: Any, criterion: str, training: Any) -> Any:
    if criterion == "marginal":
        return fit.log_marginal_likelihood()
    if criterion == "partial":
        return fit.log_partial_marginal_likelihood(training)
    if criterion == "loo":
        return fit._loo
    return fit._penalised(criterion, 1 if criterion == "dic" else 2)


def _predictive(ranked: list[Criterion]) -> pd.DataFrame:
    pointwise = pd.DataFrame([result.pointwise.to_numpy() for result in ranked])
    differences = pointwise - pointwise.iloc[0]
    table = pd.DataFrame(
        {
            "se": [result.se for result in ranked],
            "mcse": [result.mcse for result in ranked],
            "difference": differences.sum(axis=1),
            # Paired by row: what is hard for one model is usually hard for the others.
            "difference_se": np.sqrt(differences.shape[1] * differences.var(axis=1)),
            "effective_parameters": [result.effective_parameters for result in ranked],
        }
    )
    if shapes := [result.pareto_k.max() for result in ranked if result.pareto_k is not None]:
        table["pareto_k"] = shapes
    return table


def _evidence(ranked: list[Any]) -> pd.DataFrame:
    values, errors = np.array([(result.value, result.mcse) for result in ranked]).T
    return pd.DataFrame(
        {
            "mcse": errors,
            "log_bayes_factor": values - values[0],
            "log_bayes_factor_mcse": np.append(0, np.hypot(errors[1:], errors[0])),
            "probability": normalised(values),
        }
    )


def _check_same_data(first: object, reference: Criteria, name: object, fit: Criteria) -> None:
    """Responses are matched by their values, since labels and order are arbitrary."""
    theirs, own = fitted_responses(reference._modelled), fitted_responses(fit._modelled)
    start = f"Fits {first!r} and {name!r} cannot be compared"
    for axis, noun in enumerate(("rows", "equations")):
        if theirs.shape[axis] != own.shape[axis]:
            raise DataError(
                f"{start}: they have {theirs.shape[axis]} and {own.shape[axis]} {noun}. Fit both "
                "to the same responses on the same rows; lags and missing values drop rows."
            )
    unmatched = list(range(theirs.shape[1]))
    for label, column in zip(fit._modelled.labels, own.T, strict=True):
        same = (j for j in unmatched if np.allclose(column, theirs[:, j], 1e-12, 0, equal_nan=True))
        if (match := next(same, None)) is None:
            raise DataError(
                f"{start}: the responses of equation {label!r} in {name!r} are not among those of "
                f"{first!r}. Use the same responses, on one scale, and the same rows in one order."
            )
        unmatched.remove(match)
