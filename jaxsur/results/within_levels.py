"""What the estimates within a factor's levels say of a model with fixed or random effects.

Errors that depend on one another within levels show as a clustered standard error above the usual
one. Random effects that move with a regressor show as a gap between the posterior and the estimate
within levels, whose variance is the difference of theirs (Hausman 1978).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.export import text
from jaxsur.results.families.rows import model_rows, prepared
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.design import Design

_STRONG = 1.25  # a ratio of standard errors, at which a 95% interval covers 88%
_FALSE_ALARMS = 0.002  # over all coefficients
_LEAST_DF = 20
_COLLINEAR = 1e-10


def notes(fit: Any) -> list[str]:
    """At most one for each kind of departure, on the coefficient that shows it most."""
    if fit._model is None or fit._design.factors is None:
        return []
    if not (fit._follows_data and fit._assumes_error_model):
        return []
    try:
        with serial_blas():
            found = sorted(_departures(fit), reverse=True)
    except SpecificationError:  # from the stand-in for a model that a file could not restore
        return []
    return list({kind: note for _, kind, note in reversed(found)}.values())


def _departures(fit: Any) -> Iterator[tuple[float, str, str]]:
    from scipy.special import gammaincc, ndtri

    design: Design = fit._design
    factors = design.factors
    assert factors is not None
    limit = _FALSE_ALARMS / max(len(design.coefficient_names), 1) / len(factors.names)
    for name, estimate, influence, errors, df in _within_estimates(fit):
        usual = np.hypot.reduce(influence) * np.hypot.reduce(errors) / np.sqrt(df)
        for factor, codes in zip(factors.names, factors.codes.T, strict=True):
            ratio = np.hypot.reduce(np.bincount(codes, influence * errors)) / usual
            shares = np.bincount(codes, (influence * errors / usual) ** 2)
            # Without dependence the squared ratio is near a gamma variate whose mean is Σ shares.
            shape = shares.sum() ** 2 / (shares @ shares) / 2
            chance = gammaincc(shape, shape * ratio**2 / shares.sum() * df / len(errors))
            if ratio > _STRONG and chance < limit:
                yield ratio, "dependence", _dependence(factor, name, ratio, design)
        if design.groups is not None and not fit._model._restrictions:
            mean, sd = fit._moments.loc[name, ["mean", "sd"]]
            gap, spread = abs(mean - estimate), np.sqrt(max(usual**2 - sd**2, 0))
            if gap > max(sd, -ndtri(limit / 2) * spread):
                yield gap / sd, "gap", _gap(name, estimate, mean)


def _within_estimates(fit: Any) -> Iterator[tuple[str, float, np.ndarray, np.ndarray, int]]:
    """By coefficient: its estimate Σ a_t y_t, the a_t, and its equation's residuals and df."""
    design: Design = fit._design
    if design.groups is None:
        y, xs, instruments = model_rows(fit._model)[:3]
    else:
        design, instruments = replace(design, absorbed=design.groups), None
        y, xs = prepared(design, design.y), tuple(prepared(design, x) for x in design.xs)
    for j, (label, terms, x) in enumerate(zip(design.labels, design.terms, xs, strict=True)):
        x = x[:, varying := x.any(axis=0)]
        lengths, df = np.hypot.reduce(x, axis=0), design.free_rows - x.shape[1]
        if not x.size or df < _LEAST_DF:
            continue
        fitted = x if instruments is None else instruments[j] @ (instruments[j].T @ x)
        left, singular, right = np.linalg.svd(fitted / lengths, full_matrices=False)
        if singular[-1] > _COLLINEAR:
            influence = (left / singular @ right / lengths).T
            errors = y[:, j] - x @ (estimates := influence @ y[:, j])
            for term, estimate, own in zip(
                np.array(terms)[varying], estimates, influence, strict=True
            ):
                yield f"{label}[{term}]", estimate, own, errors, df


def _dependence(factor: str, name: str, ratio: float, design: Design) -> str:
    without = "" if design.groups is None else ", on the model without groups,"
    return (
        f"The errors look dependent within {text.label(factor)}: a clustered standard error of "
        f"{text.label(name)} is {ratio:.2g} times the usual one, so intervals here may be too "
        f"narrow. model.bootstrap(cluster={factor!r}){without} allows for that."
    )


def _gap(name: str, estimate: float, mean: float) -> str:
    return (
        f"Within levels {text.label(name)} is {estimate:.3g}, against {mean:.3g} here, which "
        "chance does not explain. The random effects may move with the regressors, and then bias "
        "their coefficients. Use absorb=, or add the levels' means of the regressors."
    )
