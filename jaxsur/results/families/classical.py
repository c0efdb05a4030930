"""Classical estimates and tests of a model, to set beside its posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.classical.least_squares import Estimate, LinearSystem
from jaxsur.errors import DataError, SpecificationError
from jaxsur.noise import Normal
from jaxsur.posterior.standardise import Units
from jaxsur.results.draws import describe_size
from jaxsur.results.export import text
from jaxsur.results.source import Source
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.arguments import choice
from jaxsur.spec.design import Design

_TITLES = {"ols": "ordinary least squares", "fgls": "feasible GLS", "iterated": "iterated GLS"}
_FIXED = 1e-12  # a standard error this small, relative to an unrestricted one, is zero


class ClassicalFit:
    """Point estimates with large-sample standard errors, as returned by `model.classical`."""

    log_likelihood: float | None = None  # at its maximum, for "fiml"

    def __init__(
        self,
        design: Design,
        units: Units,
        estimate: Estimate,
        *,
        method: str,
        title: str,
        notes: Sequence[str] = (),
    ) -> None:
        self.method, self.iterations = method, estimate.iterations
        self._design, self._title, self._notes = design, title, tuple(notes)
        self._beta = np.asarray(units.beta(estimate.delta))  # type: ignore[arg-type]
        self._omega = np.asarray(units.omega(estimate.omega))  # type: ignore[arg-type]
        transform = np.asarray(units.transform)
        self._root = transform @ estimate.root
        self._root[_lengths(self._root) < _FIXED * _lengths(transform)] = 0

    @property
    def omega(self) -> pd.DataFrame:
        """The errors' covariance on which the standard errors rest, by equation."""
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

        errors = _lengths(self._root)
        z = self._beta / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(
            {"estimate": self._beta, "se": errors, "z": z, "p": 2 * ndtr(-np.abs(z))},
            pd.Index(self._design.coefficient_names, name="parameter"),
        )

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
            *(f"Note:    {note}" for note in self._notes),
        ]
        return "\n".join([*lines, "", table.to_string()])


class ChiSquareTest(NamedTuple):
    """A statistic that is chi-square in large samples if the null hypothesis holds."""

    statistic: float
    df: int
    p_value: float


def classical(model: Source, method: str = "fgls", *, debiased: bool = False) -> ClassicalFit:
    """Estimate by "ols", "fgls" or "iterated", under the model's equalities and weights.

    Ω is U'U / n, or with `debiased` u_i'u_j / sqrt((n - p_i)(n - p_j)). The prior plays no part.
    """
    method = choice("method", method, _TITLES)
    units = model._posterior.units
    with serial_blas():
        system = least_squares_system(model, debiased)
        estimate = system.ordinary(np.asarray(units.scale))
        if method == "fgls":
            estimate = system.generalised(estimate.delta)
        elif method == "iterated":
            estimate = system.iterated(estimate.delta)
    notes = []
    if model._noise != Normal():
        notes.append("The model's noise is ignored: rows are independent, with one covariance.")
    return ClassicalFit(
        model._design, units, estimate, method=method, title=_TITLES[method], notes=notes
    )


def breusch_pagan(model: Source) -> ChiSquareTest:
    """Breusch and Pagan's (1980) test that Ω is diagonal: n Σ r_ij² over i < j, from OLS."""
    from scipy.special import chdtrc

    n, m = model._design.y.shape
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
    data, n = model._data, len(design.y)
    sizes = np.array(data.sizes)
    if n <= sizes.max():
        raise DataError(
            f"Equation {design.labels[sizes.argmax()]!r} has too few rows for least squares: {n} "
            f"for {sizes.max()} coefficients. Add rows or remove regressors."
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


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot.reduce(rows, axis=1, initial=0.0))
