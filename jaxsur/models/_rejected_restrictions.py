"""The check that the data do not reject a vector autoregression's equalities."""

from collections.abc import Iterator

import numpy as np

from jaxsur.results.checks import Check
from jaxsur.spec.checks import dependent_columns
from jaxsur.spec.design import Design

# Short samples of persistent series reject too often, which so small a level leaves rare.
_LEVEL = 1e-4
_LEAST_DF = 5


def rejected_restrictions(
    design: Design, lags: int, equalities: np.ndarray, rows: int
) -> Iterator[Check]:
    """A Wald test on least squares in the first `rows` rows, unless those are too few.

    `equalities` (q, K + 1) are independent, and each is zero on (β, 1). Unit roots spoil the test
    of a restriction on all lags of a series. Such a series gets one more lag, which is not tested
    (Toda and Yamamoto 1995). Nothing mends the test of an intercept, so that is left out.
    """
    from scipy.special import fdtrc

    x, y = design.xs[0][:rows], design.y[:rows]
    k, m = x.shape[1], y.shape[1]
    equalities = equalities[~equalities[:, :-1:k].any(axis=1)]
    if not (q := len(equalities)):
        return
    weights = equalities[:, :-1].reshape(q, m, k)
    touched = np.asarray(weights.any(axis=0))
    every_lag = touched[:, 1 : 1 + m * lags].reshape(m, lags, m).all(axis=1).any(axis=0)
    if every_lag.any():
        last_lags = 1 + m * (lags - 1) + np.flatnonzero(every_lag)
        x, y = np.hstack([x[1:], x[:-1, last_lags]]), y[1:]
    equations, terms = np.flatnonzero(touched.any(axis=1)), np.flatnonzero(touched.any(axis=0))
    weights, y = weights[:, equations][..., terms], y[:, equations]
    df = len(x) - x.shape[1] - len(equations) + 1  # Hotelling's, for an estimated Ω
    if df < _LEAST_DF or dependent_columns(columns := np.hstack([x, y])).any():
        return

    (basis, factor), width = np.linalg.qr(columns), x.shape[1]
    inverse = np.linalg.inv(factor[:width, :width])[terms]  # a root of (X'X)⁻¹
    tested, root = np.linalg.qr(inverse.T)
    misses = np.tensordot(weights, (inverse @ factor[:width, width:]).T) + equalities[:, -1]
    # With E'E in place of Ω, the misses have the covariance roots · roots'.
    roots = (factor[width:, width:] @ weights @ root.T).reshape(q, -1)
    whitened = np.linalg.solve(np.asarray(np.linalg.qr(roots.T, mode="r")).T, misses)
    f = whitened @ whitened * df / q / _variance_inflation(basis, tested)
    if fdtrc(q, df, f) < _LEVEL:
        worst = equalities[np.argmax(np.abs(misses) / np.hypot.reduce(roots, axis=1))]
        names = ", ".join(design.coefficient_names[i] for i in np.flatnonzero(worst[:-1]))
        which = "restrictions, most of all that" if q > 1 else "restriction"
        yield Check(
            "Restrictions",
            f"The data reject the equality {which} on {names}: by least squares, F({q}, {df}) = "
            f"{f:.1f}, with p < {_LEVEL}. Forecasts and responses may then mislead. Compare with a "
            "fit without that entry of restrictions or block_exogenous.",
        )


def _variance_inflation(basis: np.ndarray, tested: np.ndarray) -> float:
    """The errors' variance in the rows that inform the test, over that in all rows; at least 1.

    Lags are large when errors are, so a change in volatility inflates the statistic by this much.
    `basis` is orthonormal for [X Y], and `tested` for the tested terms within its part for X.
    """
    regressors, residuals = np.hsplit(basis, [len(tested)])
    # A dummy for one row leaves that row no residual.
    variances = (residuals**2).sum(axis=1) / (1 - (regressors**2).sum(axis=1)).clip(1e-9)
    leverages = ((regressors @ tested) ** 2).sum(axis=1)
    return max(float(np.average(variances, weights=leverages) / variances.mean()), 1)
