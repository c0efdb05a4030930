"""Whether regressors are endogenous, and how strong their instruments are."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.prediction.reduced_form import Reduced
from jaxsur.runtime.weights import quantiles
from jaxsur.spec.arguments import real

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

        The median and `level` interval of the concentration parameter and the partial R², and the
        sample's first-stage F. `weakest` is the concentration of the worst explained combination of
        the equation's endogenous regressors, and `cragg_donald` the sample's F for that.
        """
        structure, records, n = self._structure, {}, len(self._design.y)
        count, basis, data = len(structure.endogenous), structure.instruments, structure.weighted
        for _, label, own, endogenous in self._instrumented():
            controls = basis.T @ data[:, [v for v in structure.variables[own] if v >= count]]
            left, singular, _ = np.linalg.svd(controls / np.hypot.reduce(controls).clip(1e-300))
            excluded = basis @ left[:, np.count_nonzero(singular > 1e-12) :]
            draws = self._by_draw(
                partial(self._concentration, excluded.T @ data[:, count:], endogenous)
            )
            w, size, residual_df = data[:, endogenous], excluded.shape[1], n - basis.shape[1]
            f = np.full(len(endogenous) + 1, np.nan)
            if size and residual_df:
                f = _ratios(excluded.T @ w, w - basis @ (basis.T @ w)) * residual_df / size
            for k, variable in enumerate(endogenous):
                records[label, structure.endogenous[variable]] = {
                    "instruments": size,
                    **self._interval("concentration", draws[:, k], level),
                    **self._interval("partial_r2", draws[:, k] / (draws[:, k] + n), level),
                    "first_stage_f": f[k],
                    **self._interval("weakest", draws[:, -1], level),
                    "cragg_donald": f[-1],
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

    def _concentration(self, x: np.ndarray, endogenous: np.ndarray, values: Values) -> np.ndarray:
        signal = x @ self._structure.reduced_form(values["beta"])[..., endogenous]
        n = len(self._design.y)
        return n * _ratios(signal, np.sqrt(n) * self._shocks(endogenous, values)[1])

    def _interval(self, name: str, draws: np.ndarray, level: float) -> dict[str, float]:
        if real("level", level, 0) >= 1:
            raise SpecificationError(f"level must be a probability, such as 0.9, not {level!r}.")
        levels = (0.5, (1 - level) / 2, (1 + level) / 2)
        values = quantiles(draws[None], self._layout.weights, levels)[:, 0]
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))


def _ratios(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """|signal a|² / |noise a|² for each column, and then its least value over all vectors a."""
    basis = np.linalg.qr(np.concatenate([signal, noise], axis=-2))[0][..., : signal.shape[-2], :]
    least = np.linalg.eigvalsh(basis.mT @ basis)[..., :1].clip(0, 1 - 1e-16)
    own = np.square(signal).sum(axis=-2) / np.square(noise).sum(axis=-2).clip(1e-200)
    return np.concatenate([own, least / (1 - least)], axis=-1)


def _table(records: dict[tuple[str, str], dict[str, float]]) -> pd.DataFrame:
    if not records:
        raise SpecificationError(
            "No equation has an endogenous regressor, so none has instruments."
        )
    return pd.DataFrame.from_dict(records, orient="index").rename_axis(["equation", "regressor"])
