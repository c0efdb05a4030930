"""Classical estimates of simultaneous equations, and contours of their likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from jaxsur._words import counted
from jaxsur.classical.full_information import Concentrated, Maxima
from jaxsur.classical.instrumental import Instrumented, k_class, own_bases
from jaxsur.classical.least_squares import Estimate, LinearSystem
from jaxsur.classical.sandwich import Influence
from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _warn
from jaxsur.noise import Normal
from jaxsur.results.families.classical import ClassicalFit, least_squares_system
from jaxsur.results.families.covariances import Covariance, standard_regressors
from jaxsur.results.families.rows import model_rows, prepared
from jaxsur.results.source import Source
from jaxsur.spec.arguments import choice, real
from jaxsur.spec.grids import grid_points, two
from jaxsur.spec.structure import Structure

_TITLES = {
    "ols": "ordinary least squares",
    "2sls": "two-stage least squares",
    "liml": "limited-information maximum likelihood",
    "3sls": "three-stage least squares",
    "fiml": "full-information maximum likelihood",
    "melo": "minimum expected loss",
    "bmom": "Bayesian method of moments",
}
_POOLED = "The instruments are the system's predetermined variables, whatever the brackets say."
_STARTS = 24  # random starts of FIML, besides OLS, 2SLS and 3SLS
_HALF_WIDTH = 3  # of the default grid, in standard errors


class Estimators:
    """The classical estimators of one model, which work in its standard coordinates."""

    def __init__(self, model: Source, structure: Structure, debiased: bool = False) -> None:
        self._model, self._structure, self._units = model, structure, model._data.units
        self._n, m, self._debiased = model._design.free_rows, len(model._design.labels), debiased
        limits = model._posterior.constraints
        centre, sizes = self._units.centre, np.array(model._data.sizes)
        origin, basis = np.zeros(len(centre)), np.eye(len(centre))
        if limits is not None:
            origin, basis = np.asarray(limits.origin), np.asarray(limits.basis)
        y = structure.weighted @ structure.matrix(centre)[:, :m] / self._units.scale
        root_df = np.sqrt(np.maximum(self._n - sizes * bool(debiased), 0))
        xs = self._regressors(structure.weighted)
        self.raw = LinearSystem(y, xs, origin, basis, np.outer(root_df, root_df))
        self._instrumented = Instrumented(self.raw, xs, structure.own_instruments)

    def fit(
        self, method: str, balance: float, covariance: str | None, cluster: Any
    ) -> ClassicalFit:
        if method in ("fgls", "iterated"):
            raise SpecificationError(
                f"method={method!r} ignores that regressors are endogenous. Use '3sls' or 'fiml'."
            )
        method = choice("method", method, _TITLES)
        if not 0 <= real("balance", balance) <= 1:
            raise SpecificationError(f"balance must be from 0 to 1, not {balance!r}.")
        least_squares_system(self._model, False)  # refuses what least squares cannot do
        if method in ("melo", "bmom") and (cluster is not None or covariance == "robust"):
            raise SpecificationError(
                f"method={method!r} is derived for errors of one variance, and has no sandwich. "
                "Use '2sls', 'liml', '3sls' or 'fiml'."
            )
        kind = Covariance.chosen(self._model, covariance, cluster)
        notes: list[str] = []
        value = None
        if method == "ols":
            estimate = self.raw.ordinary(self._units.scale)
        elif method == "2sls":
            estimate = self.two_stage()
        elif method == "3sls":
            estimate = self._three_stage()
        elif method == "fiml":
            estimate, value, notes = self._full_information()
        else:
            estimate = self._k_class(method, balance)
        if self._structure.own and method != "ols":
            notes.append(_POOLED if method == "fiml" else "Each equation has its own instruments.")
        if kind.robust:
            estimate = self._sandwiched(method, estimate, kind)
        title = _TITLES[method] + (f", balance {balance:g}" if method == "bmom" else "")
        result = ClassicalFit(self._model, estimate, kind, method=method, title=title, notes=notes)
        result.log_likelihood = value
        return result

    def contours(
        self, a: str, b: str, grid: Any, fixed: Mapping[str, float] | None
    ) -> pd.DataFrame:
        if self._model._noise != Normal():
            raise SpecificationError(
                "Likelihood contours are those of normal errors. Build the model without `noise`."
            )
        fixed = {} if fixed is None else fixed
        if not isinstance(fixed, Mapping):
            raise SpecificationError(f"fixed must map coefficients to values, not {fixed!r}.")
        names, basis = self._model._design.coefficient_names, self.raw.basis
        held = [names.index(choice("coefficient", name, names)) for name in (a, b, *fixed)]
        constants = [real(f"fixed[{name!r}]", value) for name, value in fixed.items()]
        lengths = np.hypot.reduce(self._units.transform[held], axis=1)
        rows = self._units.transform[held] / lengths[:, None]
        if np.linalg.matrix_rank(rows @ basis, 1e-11) < len(held):
            raise SpecificationError(
                f"{', '.join(map(repr, (a, b, *fixed)))} cannot be set separately: one is "
                "repeated, or restrictions fix or tie them. Choose other coefficients."
            )
        best = self._full_information()[0]
        centres = self._beta(best.delta)[held]
        width = _HALF_WIDTH * lengths * np.linalg.norm(rows @ best.root, axis=1)
        axes = [
            grid_points(41 if each is None else each, centres[i] - width[i], centres[i] + width[i])
            for i, each in enumerate(two("grid", grid))
        ]
        targets = np.array([[x, y, *constants] for x in axes[0] for y in axes[1]])
        targets = (targets - self._units.centre[held]) / lengths
        # The other coefficients start where a normal approximation puts them, and at 2SLS's.
        free, found = basis @ null_space(rows @ basis, 1e-13), []
        for start, root in ((best.delta, best.root), (self.two_stage().delta, basis)):
            moves = root @ np.linalg.pinv(rows @ root)
            found.append(
                self._likelihood.maximise(start + (targets - rows @ start) @ moves.T, free)
            )
        values = np.maximum(*(each.value for each in found))
        settled = np.any([each.settled & (each.value >= values - 1e-5) for each in found], axis=0)
        if not settled.all():
            _warn(
                f"The likelihood was still rising at {np.count_nonzero(~settled):,} of the grid's "
                f"{len(values):,} points, so their values are lower bounds. Narrow the grid.",
                JaxsurWarning,
            )
        return pd.DataFrame(
            values.reshape(len(axes[0]), -1), pd.Index(axes[0], name=a), pd.Index(axes[1], name=b)
        )

    def _sandwiched(self, method: str, estimate: Estimate, kind: Covariance) -> Estimate:
        rows, structure = model_rows(self._model), self._structure
        assert rows.instruments is not None
        assert estimate.influence is not None
        if method == "fiml":
            x = prepared(self._model._design, structure.values[:, len(structure.endogenous) :])
            columns = self._expected_regressors(x, estimate.delta)
        elif estimate.influence.of_instruments:
            columns = list(rows.instruments)
        else:
            columns = standard_regressors(rows.xs, self._units)
            if method != "ols":
                columns = [z @ (z.T @ x) for z, x in zip(rows.instruments, columns, strict=True)]
        return kind.sandwiched(estimate, self._units, rows, columns, self._debiased)

    def _expected_regressors(self, x: np.ndarray, delta: np.ndarray) -> list[np.ndarray]:
        """The regressors as the reduced form at δ fits them, from the predetermined variables."""
        return self._regressors(np.hstack([x @ self._structure.reduced_form(self._beta(delta)), x]))

    def _beta(self, delta: np.ndarray) -> np.ndarray:
        return np.asarray(self._units.centre + self._units.transform @ delta)

    def _regressors(self, variables: np.ndarray) -> list[np.ndarray]:
        own, transform = self._structure.equations, self._units.transform
        columns = variables[:, self._structure.variables] @ transform / self._units.scale[own]
        return [columns[:, own == j] for j in range(len(self._units.scale))]

    def require_rows(self, extra: int, method: str) -> None:
        count = max(each.shape[1] for each in self._structure.own_instruments)
        if self._n < count + extra:
            raise DataError(
                f"{method} needs {counted(count + extra, 'row')} with "
                f"{counted(count, 'instrument')}, but there are {self._n}. Add rows, or use the "
                "posterior under a proper prior."
            )

    def two_stage(self) -> Estimate:
        self.require_rows(1, "Two-stage least squares")
        if not self._instrumented.identified:
            raise DataError(
                "In these data the instruments do not move the regressors separately. Remove a "
                "regressor or add an instrument."
            )
        return self._instrumented.ordinary(self._units.scale)

    def _three_stage(self) -> Estimate:
        delta = self.two_stage().delta
        try:
            return self._instrumented.generalised(delta)
        except DataError:
            raise DataError(
                "The covariance of the 2SLS residuals is singular, so the equations cannot be "
                'estimated jointly. Use method="2sls", or write an exact equation as an identity.'
            ) from None

    def _k_class(self, method: str, balance: float) -> Estimate:
        """LIML, MELO and BMOM, which differ only in the constants of the double k-class."""
        if (bases := own_bases(self.raw)) is None:
            raise SpecificationError(
                f"method={method!r} takes one equation at a time, so it cannot honour a "
                "restriction across equations. Use '2sls', '3sls' or 'fiml'."
            )
        instruments, n = self._structure.own_instruments, self._n

        def constants(root: float, endogenous: int, count: int) -> tuple[float, float]:
            extra = {"liml": endogenous + 1, "melo": endogenous + 3, "bmom": 1}[method]
            self.require_rows(extra, method.upper())
            if method == "bmom":
                return 1 - count / (n - count), 1 - (1 - balance) * count / (n - count)
            k = root if method == "liml" else 1 - count / (n - count - endogenous - 2)
            return k, k

        scale = self._units.scale
        responses = self._structure.weighted @ self._structure.fixed[:, : len(scale)] / scale
        return k_class(self.raw, responses, bases, instruments, constants)

    @cached_property
    def _likelihood(self) -> Concentrated:
        structure, (centre, transform, scale), n = self._structure, self._units, self._n
        count, m, weights = len(structure.endogenous), len(scale), self._model._design.weights

        def gamma(beta: np.ndarray) -> np.ndarray:
            return structure.spread @ structure.matrix(beta)[..., :count, :m] / scale

        slopes = np.moveaxis(gamma(np.eye(len(centre))) - gamma(0 * centre), 0, -1) @ transform
        constant = -n * m / 2 * np.log(2 * np.pi * np.e / n)
        constant += 0 if weights is None else m / 2 * np.log(weights).sum()
        return Concentrated(self.raw, gamma(centre), slopes, n, constant)

    def _maxima(self) -> Maxima:
        self.require_rows(len(self._units.scale), "Maximum likelihood")
        third = self._three_stage()
        noise = np.random.default_rng(0).normal(size=(_STARTS, third.root.shape[1]))
        scattered = third.delta + np.geomspace(1, 10, _STARTS)[:, None] * noise @ third.root.T
        ordinary = self.raw.ordinary(self._units.scale)
        starts = np.vstack([third.delta, self.two_stage().delta, ordinary.delta, scattered])
        return self._likelihood.maximise(starts, self.raw.basis)

    def _full_information(self) -> tuple[Estimate, float, list[str]]:
        """The estimate, its log likelihood, and notes.

        The covariance is that of 3SLS with the fitted reduced form for instruments (Hausman 1975).
        """
        found, raw, structure, notes = self._maxima(), self.raw, self._structure, []
        top = found.value >= found.value.max() - 1e-7
        best = int(np.argmax(top & found.strict if any(top & found.strict) else top))
        delta, value = found.delta[best], float(found.value[best])
        if not found.strict[best]:
            notes.append(
                "FIML did not converge: the likelihood is flat or still rising along a ridge, so "
                "these are not estimates. Use '3sls', or the posterior under a proper prior."
            )
            _warn(notes[0], JaxsurWarning)
        elif (lower := found.value[found.strict & (found.value < value - 1e-4)]).size:
            notes.append(f"The log likelihood has another peak, {value - lower.max():.3g} lower.")
        x = structure.weighted[:, len(structure.endogenous) :]
        fitted = np.hstack(self._expected_regressors(x, delta))
        omega = raw.omega(delta)
        # A factor of the information, whose square would lose the digits of a weak direction.
        whitener = np.linalg.inv(np.linalg.cholesky(omega))
        factor = (whitener[:, None, raw.own] * fitted).reshape(-1, len(delta)) @ raw.basis
        root = raw.basis @ np.linalg.inv(np.linalg.qr(factor, mode="r"))
        influence = Influence(root @ root.T, whitener.T @ whitener)
        return Estimate(delta, root, omega, int(found.steps[best]), influence), value, notes
