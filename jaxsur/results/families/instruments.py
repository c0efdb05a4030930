"""Whether regressors are endogenous, and how strong their instruments are."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.prediction.reduced_form import Reduced
from jaxsur.runtime.weights import quantiles
from jaxsur.spec.arguments import real
from jaxsur.spec.first_stage import first_stages

Values = Mapping[str, np.ndarray]


class Instruments(Reduced):
    def exogeneity(self, level: float = 0.95) -> pd.DataFrame:
        """By equation and endogenous regressor: is it correlated with the equation's error?

        The median and `level` interval of that correlation and of least squares' error (its
        estimate less the coefficient). `tail` is the probability outside the smallest credible
        ellipsoid for all the equation's correlations that holds zero: small under endogeneity.
        """
        structure, records = self._structure, {}
        weights, data = self._layout.weights, structure.weighted
        for j, label, own, endogenous in self._instrumented():
            correlations = self._by_draw(partial(self._correlations, j, endogenous))
            # On Fisher's scale the posterior is nearer an ellipse.
            z = np.arctanh(correlations.clip(1e-15 - 1, 1 - 1e-15))
            centre = np.average(z, axis=0, weights=weights)
            precision = np.linalg.pinv(np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0)), 1e-10)
            distances = np.einsum("di,ij,dj->d", z - centre, precision, z - centre)
            tail = self._chance(distances >= centre @ precision @ centre)
            x = data[:, structure.variables[own]]
            sizes = np.hypot.reduce(x).clip(1e-300)
            ols = np.linalg.lstsq(x / sizes, data @ structure.fixed[:, j], rcond=None)[0] / sizes
            for variable, draws in zip(endogenous, correlations.T, strict=True):
                k = int(np.flatnonzero(structure.variables[own] == variable)[0])
                beta = self._parameters[self.coefficient_names[own[k]]]
                records[label, structure.endogenous[variable]] = {
                    **self._interval("correlation", draws, level),
                    **self._interval("ols_bias", ols[k] - beta, level),
                    "tail": float(tail),
                    "tail_mcse": tail.mcse,
                }
        return _table(records)

    def instrument_strength(self, level: float = 0.95) -> pd.DataFrame:
        """By equation and endogenous regressor: how far do the excluded variables move it?

        The concentration parameter and the partial R², each as a median-unbiased estimate with a
        `level` confidence interval, and the first-stage F. `weakest` is the concentration of the
        worst explained combination of the equation's endogenous regressors, and `cragg_donald` the
        F for that. All come from the sample alone, by inverting the noncentral F distribution: a
        posterior for the first stage would count its noise as strength.
        """
        records, n, level = {}, self._design.free_rows, checked_level(level)
        for stage in first_stages(self._structure):
            weakest = stage.weakest(level)
            for k, name in enumerate(stage.regressors):
                concentration = stage.concentration(k, level)
                records[self._design.labels[stage.equation], name] = {
                    "instruments": stage.instruments,
                    **_columns("concentration", concentration),
                    **_columns("partial_r2", concentration / (concentration + n)),
                    "first_stage_f": stage.f[k],
                    **_columns("weakest", weakest),
                    "cragg_donald": stage.cragg_donald,
                }
        return _table(records)

    def _instrumented(self) -> Iterator[tuple[int, str, np.ndarray, np.ndarray]]:
        """Each equation with endogenous regressors, its coefficients, and those regressors."""
        structure = self._structure
        for j, label in enumerate(self._design.labels):
            own = np.flatnonzero(structure.equations == j)
            variables = structure.variables[own]
            if len(endogenous := variables[variables < len(structure.endogenous)]):
                yield j, label, own, endogenous

    def _shocks(self, endogenous: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The structural errors, and some reduced-form ones, in terms of independent shocks."""
        gamma = self._structure.matrix(values["beta"])[:, : len(self._structure.endogenous)]
        root = np.linalg.cholesky(values["omega"]).mT
        return root, root @ np.linalg.inv(gamma)[:, : root.shape[1], endogenous]

    def _correlations(self, j: int, endogenous: np.ndarray, values: Values) -> np.ndarray:
        u, v = self._shocks(endogenous, values)
        sizes = np.linalg.norm(u[:, :, [j]], axis=1) * np.linalg.norm(v, axis=1)
        return np.asarray(np.einsum("di,dik->dk", u[:, :, j], v) / sizes.clip(1e-300))

    def _interval(self, name: str, draws: np.ndarray, level: float) -> dict[str, float]:
        levels = (0.5, (1 - checked_level(level)) / 2, (1 + level) / 2)
        return _columns(name, quantiles(draws[None], self._layout.weights, levels)[:, 0])


def checked_level(level: float) -> float:
    if real("level", level, 0) >= 1:
        raise SpecificationError(f"level must be a probability, such as 0.9, not {level!r}.")
    return level


def _columns(name: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))


def _table(records: dict[tuple[str, str], dict[str, float]]) -> pd.DataFrame:
    if not records:
        raise SpecificationError(
            "No equation has an endogenous regressor, so none has instruments."
        )
    return pd.DataFrame.from_dict(records, orient="index").rename_axis(["equation", "regressor"])
