"""Classical estimates and tests of a model, to set beside its posterior."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.classical.least_squares import Estimate, LinearSystem
from jaxsur.errors import DataError, SpecificationError
from jaxsur.results.draws import describe_size
from jaxsur.results.export import text
from jaxsur.results.families.covariances import FIXED, Covariance, lengths, standard_regressors
from jaxsur.results.families.rows import model_rows
from jaxsur.results.source import Source
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.arguments import choice
from jaxsur.spec.hypotheses import parse_hypothesis

_TITLES = {"ols": "ordinary least squares", "fgls": "feasible GLS", "iterated": "iterated GLS"}
_SINGULAR = 1e-9  # a combination's standard error, relative to that of least squares


class ClassicalFit:
    """Point estimates with large-sample standard errors, as returned by `model.classical`."""

    log_likelihood: float | None = None  # at its maximum, for "fiml"

    def __init__(
        self,
        model: Any,
        estimate: Estimate,
        covariance: Covariance,
        *,
        method: str,
        title: str,
        notes: Sequence[str] = (),
    ) -> None:
        self.method, self.iterations = method, estimate.iterations
        self._design, self._title, self._notes = model._design, title, (*notes, *covariance.notes)
        self._kind, self._restrictions, units = covariance, model._restrictions, model._data.units
        self._beta = np.asarray(units.beta(estimate.delta))
        self._omega = np.asarray(units.omega(estimate.omega))
        self._transform = transform = np.asarray(units.transform)
        self._root = transform @ estimate.root
        self._root[lengths(self._root) < FIXED * lengths(transform)] = 0

    @property
    def omega(self) -> pd.DataFrame:
        """The errors' covariance on which GLS and unadjusted standard errors rest, by equation."""
        labels = list(self._design.labels)
        return pd.DataFrame(self._omega, labels, labels, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, by coefficient."""
        names = list(self._design.coefficient_names)
        return pd.DataFrame(self._root @ self._root.T, names, names)

    def summary(self) -> pd.DataFrame:
        """Estimate, standard error, z and two-sided p; no z or p for what restrictions fix."""
        from scipy.special import ndtr

        errors = lengths(self._root)
        z = self._beta / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(
            {"estimate": self._beta, "se": errors, "z": z, "p": 2 * ndtr(-np.abs(z))},
            pd.Index(self._design.coefficient_names, name="parameter"),
        )

    def wald(self, restrictions: Iterable[str] | str) -> "ChiSquareTest":
        """Wald's test that some linear equalities all hold, with this result's covariance.

        A bare term, as in "Intercept = 0", means that term in each equation. An equality that
        follows from the others, or from the model's restrictions, does not count in `df`.

        >>> model.classical().wald(["demand[income] = 0", "Intercept = 0"]).df
        3
        """
        from scipy.special import chdtrc

        names, clusters = self._design.coefficient_names, self._kind.clusters
        matrix, values, description = parse_hypothesis(restrictions, names, self._restrictions)
        df = len(values)
        if clusters is not None and df >= clusters.number:
            raise DataError(
                f"{clusters.description} can test at most "
                f"{counted(clusters.number - 1, 'restriction')} at once, and {description!r} has "
                f"{df}. Test fewer, or use finer clusters."
            )
        # Restated as orthonormal combinations of δ, the restrictions are free of the data's units.
        sizes = lengths(matrix @ self._transform)
        matrix, values = matrix / sizes[:, None], values / sizes
        factor = np.asarray(np.linalg.qr((matrix @ self._transform).T, mode="r")).T
        root = np.linalg.solve(factor, matrix @ self._root)
        left, singular, _ = np.linalg.svd(root, full_matrices=False)
        if len(singular) < df or singular[-1] < _SINGULAR * max(singular[0], 1):
            raise DataError(
                f"The estimates' covariance is singular along {description!r}, so there is no Wald "
                "test: too few rows or clusters bear on it. Test fewer restrictions."
            )
        misses = np.linalg.solve(factor, matrix @ self._beta - values)
        statistic = float(np.sum((left.T @ misses / singular) ** 2))
        return ChiSquareTest(statistic, df, float(chdtrc(df, statistic)))

    def __repr__(self) -> str:
        cells = [
            [text.rounded(estimate, se), text.rounded(se, se)]
            + ([f"{z:.2f}", f"{p:.4f}"] if se else ["fixed", ""])
            for estimate, se, z, p in self.summary().to_numpy()
        ]
        table = pd.DataFrame(cells, self._design.coefficient_names, ["estimate", "se", "z", "p"])
        steps = f", {self.iterations} steps" if self.iterations > 1 else ""
        lines = [
            f"Data:    {describe_size(self._design)}",
            f"Method:  {self.method} ({self._title}{steps})",
            f"Errors:  {text.label(self._kind.description)}",
            *(f"Note:    {note}" for note in self._notes),
        ]
        return "\n".join([*lines, "", table.to_string()])


class ChiSquareTest(NamedTuple):
    """A statistic that is chi-square in large samples if the null hypothesis holds."""

    statistic: float
    df: int
    p_value: float


def classical(
    model: Source,
    method: str = "fgls",
    *,
    debiased: bool = False,
    covariance: str | None = None,
    cluster: Any = None,
) -> ClassicalFit:
    """Estimate by "ols", "fgls" or "iterated", under the model's equalities and weights.

    Ω is U'U / n, or with `debiased` u_i'u_j / sqrt((n - p_i)(n - p_j)). The prior plays no part.
    """
    method = choice("method", method, _TITLES)
    units = model._data.units
    with serial_blas():
        system = least_squares_system(model, debiased)
        kind = Covariance.chosen(model, covariance, cluster)
        estimate = system.ordinary(np.asarray(units.scale))
        if method == "fgls":
            estimate = system.generalised(estimate.delta)
        elif method == "iterated":
            estimate = system.iterated(estimate.delta)
        if kind.robust:
            rows = model_rows(model)
            columns = standard_regressors(rows.xs, units)
            estimate = kind.sandwiched(estimate, units, rows, columns, debiased)
    return ClassicalFit(model, estimate, kind, method=method, title=_TITLES[method])


def breusch_pagan(model: Source) -> ChiSquareTest:
    """Breusch and Pagan's (1980) test that Ω is diagonal: n Σ r_ij² over i < j, from OLS."""
    from scipy.special import chdtrc

    n, m = model._design.free_rows, len(model._design.labels)
    if m < 2:
        raise SpecificationError(
            "The Breusch-Pagan test is of correlation between equations, so it needs two or more."
        )
    with serial_blas():
        omega = (
            least_squares_system(model, False)
            .ordinary(np.asarray(model._posterior.units.scale))
            .omega
        )
    squares = omega**2 / np.outer(np.diag(omega), np.diag(omega))
    statistic, df = float(n * np.triu(squares, 1).sum()), m * (m - 1) // 2
    return ChiSquareTest(statistic, df, float(chdtrc(df, statistic)))


def least_squares_system(model: Source, debiased: bool) -> LinearSystem:
    """The model in standard coordinates, or an error if least squares does not apply to it."""
    design, limits = model._design, model._posterior.constraints
    if limits is not None and limits.rows.size:
        raise SpecificationError(
            "Classical standard errors do not hold under inequality restrictions. Build the model "
            "with its equalities alone."
        )
    if design.observed is not None:
        raise DataError(
            "Classical estimates need every response in every row. Build the model with "
            'missing="drop".'
        )
    data, n = model._data, design.free_rows
    sizes = np.array(data.sizes)
    if n <= sizes.max():
        raise DataError(
            f"Equation {design.labels[sizes.argmax()]!r} has too few rows for least squares: {n} "
            f"for {counted(sizes.max(), 'coefficient')}. Add rows or remove regressors."
        )
    xs = [columns[:size].T for columns, size in zip(data.columns, sizes, strict=True)]
    origin, basis = np.zeros(sizes.sum()), np.eye(sizes.sum())
    if limits is not None:
        origin, basis = np.asarray(limits.origin), np.asarray(limits.basis)
    root_df = np.sqrt(n - sizes * bool(debiased))
    system = LinearSystem(data.columns[:, -1].T, xs, origin, basis, np.outer(root_df, root_df))
    if not system.identified:
        raise DataError(
            "The regressors are collinear, so least squares has no single solution. Remove a "
            "regressor, or add a restriction that identifies the coefficients."
        )
    return system
