"""Whether the figures of a fit agree with a reference, within Monte Carlo error."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import interpolate, signal, special

from tests.oracles import Z_LIMIT

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
# A table is held to the accuracy of the ESS that it states, within these limits. Without the lower
# one, chains that sit in different modes would be right by virtue of their large error.
_FEWEST_DRAWS, _MOST_DRAWS = 400, 10_000
_ALLOWANCE = 0.02  # in standard deviations of what is averaged, for the error of a grid
_VALLEY = 0.5  # the fall in log density that separates two modes
_ONE_MODE = 0.98  # a mode with this much of the mass stands for the posterior
_MIXTURE_DRAWS = 200_000


class Marginal(NamedTuple):
    """The reference posterior of one quantity, as masses at increasing values."""

    values: np.ndarray
    log_masses: np.ndarray
    error: float = 0.0  # its own Monte Carlo error: 1 / √ESS
    moments: bool = True  # whether the mean and sd are stable enough to be compared

    @classmethod
    def on_grid(cls, grid: np.ndarray, log_density: np.ndarray) -> Self:
        """From an unnormalised log density, which a spline interpolates between the points."""
        fine = np.interp(np.arange(0, len(grid) - 1, 0.1), np.arange(len(grid)), grid)
        logs = interpolate.CubicSpline(grid, log_density)(fine) + np.log(np.gradient(fine))
        return cls(fine, special.log_softmax(logs))

    @classmethod
    def of_draws(cls, draws: np.ndarray, inefficiency: float = 1.0) -> Self:
        masses = np.full(draws.size, -np.log(draws.size))
        return cls(np.sort(draws, axis=None), masses, np.sqrt(inefficiency / draws.size))

    @classmethod
    def of_mixture(
        cls, log_weights: np.ndarray, centres: np.ndarray, variances: np.ndarray, df: float = np.inf
    ) -> Self:
        """From exact draws of a mixture of normals, or of t's with these squared scales."""
        rng, weights = np.random.default_rng(0), special.softmax(log_weights.ravel())
        chosen = rng.choice(len(weights), _MIXTURE_DRAWS, p=weights)
        noise = rng.normal(size=len(chosen)) if df == np.inf else rng.standard_t(df, len(chosen))
        return cls.of_draws(centres.ravel()[chosen] + np.sqrt(variances.ravel()[chosen]) * noise)

    def exponentiated(self) -> Self:
        return self._replace(values=np.exp(self.values))

    def average(self, values: np.ndarray) -> tuple[float, float]:
        """The mean and sd of a function of the quantity, given at each of its values."""
        masses = np.exp(self.log_masses)
        mean = masses @ values
        return mean, np.sqrt(masses @ (values - mean) ** 2)

    def cdf(self, value: float) -> float:
        masses = np.exp(self.log_masses)
        return float(np.interp(value, self.values, masses.cumsum() - masses / 2))

    def has_mass_away_from(self, start: float) -> bool:
        """Whether a sampler that stayed in the mode around `start` would miss real mass."""
        log_density = self.log_masses - np.log(np.gradient(self.values))
        valleys = self.values[signal.find_peaks(-log_density, prominence=_VALLEY)[0]]
        own = np.searchsorted(valleys, self.values) == np.searchsorted(valleys, start)
        return bool(np.exp(self.log_masses[own]).sum() < _ONE_MODE)


def wrong_figure(name: str, got: float, right: float, error: float, allowance: float) -> list[str]:
    """A description of the difference if it is beyond Monte Carlo error, and otherwise nothing."""
    tolerance = Z_LIMIT * error + allowance
    if abs(got - right) <= tolerance:
        return []
    return [f"{name} is {got:.4g}, not {right:.4g} ± {tolerance:.2g}"]


def wrong_rows(table: pd.DataFrame, references: dict[str, Marginal]) -> list[str]:
    """What is wrong in these rows of a summary. A mean or sd that is withheld is not wrong."""
    faults = []
    for name, reference in references.items():
        row = table.loc[name]
        ess = row["ess"] if np.isfinite(row["ess"]) else table["ess"].min()
        ess = np.clip(np.nan_to_num(ess), _FEWEST_DRAWS, _MOST_DRAWS)
        error = np.hypot(ess**-0.5, reference.error)
        # Each figure is an average: what the table has, its expectation, and the sd of one term.
        figures = {
            f"the mass below {column}": (reference.cdf(row[column]), p, np.sqrt(p * (1 - p)))
            for column, p in _QUANTILES.items()
        }
        mean, sd = reference.average(reference.values)
        if reference.moments and not np.isnan(row["mean"]):
            figures["the mean"] = (row["mean"], mean, sd)
        if reference.moments and not np.isnan(row["sd"]):
            squares = (reference.values - mean) ** 2
            figures["the variance"] = (row["sd"] ** 2, *reference.average(squares))
        for figure, (got, right, unit) in figures.items():
            faults += wrong_figure(f"{name}: {figure}", got, right, error * unit, _ALLOWANCE * unit)
    return faults
