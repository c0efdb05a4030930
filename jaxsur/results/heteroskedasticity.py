"""Whether the errors' variance moves with the regressors by enough to mislead a normal model.

An equation's least-squares or 2SLS estimate errs by Σ a_t u_t, so its sandwich variance over the
usual one is a mean of u_t² / σ² with weights a_t². The note needs that ratio to be far from one
both in size and beyond chance.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.noise import Normal
from jaxsur.results.export import text
from jaxsur.results.families.rows import model_rows
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.design import Design
from jaxsur.spec.structure import span

_STRONG = 1.25  # a ratio of standard errors, at which a 95% interval covers 88%
_FALSE_ALARMS = 0.002  # in each tail, over all coefficients
_MOST_ROWS = 20_000  # a sample of this many settles a ratio of that size
_LEAST_DF = 20
_EXACT = 0.05  # a residual with a smaller share of its error's variance says nothing
_COLLINEAR = 1e-10


class _Comparison(NamedTuple):
    """For each coefficient of an equation."""

    ratios: np.ndarray  # of the sandwich standard error to the usual one
    tails: np.ndarray  # the chance of so extreme a ratio if the variance is constant


def note(fit: Any) -> str | None:
    """What a fit of `SUR` or `SEM` with normal errors says of strong heteroskedasticity."""
    model, design = fit._model, fit._design
    if model is None or not (fit._follows_data and fit._assumes_error_model):
        return None
    recipe = getattr(model, "_recipe", None)
    if recipe is None or recipe.constructor.partition(".")[0] not in ("SUR", "SEM"):
        return None
    if design.observed is not None or design.groups is not None:
        return None
    try:
        with serial_blas():
            found = strongest(model) if model._noise == Normal() else None
    except SpecificationError:  # from the stand-in for a model that a file could not restore
        return None
    if found is None:
        return None
    name, ratio = found
    return (
        f"The errors look heteroskedastic: a robust standard error of {text.label(name)} is "
        f"{ratio:.2g} times the usual one, so intervals here may be too "
        f"{'narrow' if ratio > 1 else 'wide'}. model.bootstrap() does not assume one variance."
    )


def strongest(model: Any) -> tuple[str, float] | None:
    """The coefficient whose standard errors differ most, if strongly, and their ratio."""
    design: Design = model._design
    rows, n, names = model_rows(model), len(design.y), design.coefficient_names
    taken: Any = slice(None)
    if n > _MOST_ROWS:  # at random, since every k-th row of a panel may be one period
        taken = np.sort(np.random.default_rng(0).choice(n, _MOST_ROWS, replace=False))
    left = _left_by_effects(design)[taken]
    bases = {id(z): z for z in rows.instruments or ()}
    if n > _MOST_ROWS:
        bases = {key: span(z[taken]) for key, z in bases.items()}
    ratios, tails, start = np.ones(len(names)), np.ones(len(names)), 0
    for j, x in enumerate(rows.xs):
        own, start = slice(start, start + x.shape[1]), start + x.shape[1]
        z = None if rows.instruments is None else bases[id(rows.instruments[j])]
        if (found := _compared(rows.y[taken, j], x[taken], z, left)) is not None:
            ratios[own], tails[own] = found
    sizes = np.abs(np.log(ratios)) * (tails * len(names) < _FALSE_ALARMS)
    if sizes.max(initial=0) < np.log(_STRONG):
        return None
    return names[sizes.argmax()], float(ratios[sizes.argmax()])


def _left_by_effects(design: Design) -> np.ndarray:
    """The share of each error's variance that fixed effects leave: exact for one factor."""
    left = np.ones(len(design.y))
    weights = left.copy() if design.weights is None else design.weights
    for codes in () if design.absorbed is None else design.absorbed.codes.T:
        left *= 1 - weights / np.bincount(codes, weights)[codes]
    return left


def _compared(
    y: np.ndarray, x: np.ndarray, z: np.ndarray | None, left: np.ndarray
) -> _Comparison | None:
    """None if the equation has too few rows, or coefficients that the data do not identify."""
    from scipy.special import gammainc, gammaincc

    if not x.size or left.sum() < x.shape[1] + _LEAST_DF:
        return None
    x = x / np.hypot.reduce(x).clip(1e-300)
    q, singular, right = np.linalg.svd(x if z is None else z @ (z.T @ x), full_matrices=False)
    if singular[-1] < _COLLINEAR:
        return None
    influence = q / singular @ right
    u = y - x @ (y @ influence)
    left = left - np.einsum("tk,tk->t", q, q)
    used = left > _EXACT
    if used.sum() < _LEAST_DF or not (size := np.hypot.reduce(u[used])) > 0:
        return None
    squares = (u[used] / size) ** 2 / left[used]
    squares /= squares.mean()
    shares = influence[used] ** 2
    totals = shares.sum(axis=0)
    seen = totals > 0.5 * np.sum(influence**2, axis=0)  # not so for a dummy of a single row
    shares = np.where(seen, shares / totals.clip(1e-300), 1 / len(squares))
    ratios = (squares @ shares).clip(1e-12)
    # Under one variance the ratio has a mean of one, and about a gamma distribution (Satterthwaite
    # 1946). The residuals' own kurtosis allows for heavy tails, and `left` for their dependence.
    spread = max(squares.var(), 2) * np.sum((shares - 1 / len(squares)) ** 2, axis=0)
    shape = left[used].mean() / spread.clip(1e-8)
    tails = np.minimum(gammainc(shape, shape * ratios), gammaincc(shape, shape * ratios))
    return _Comparison(np.sqrt(ratios), tails)
