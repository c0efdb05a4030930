"""How far one posterior's estimates lie from another's."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measure import Posterior
from jaxsur.results.summaries.statistics import Columns, Layout, quantiles, scores, tabulate
from jaxsur.runtime import convergence

# Over the suite's 2,500 comparisons, chance alone gives gaps of about 3.7 Monte Carlo errors.
LARGEST_GAP = 5
_NORMAL_IQR = 1.3489795
_STEP = 0.02  # in probability, of the differences that give a quantile function's slope


class Error(NamedTuple):
    """The worst parameter's, in each of the four senses."""

    mean_in_sds: float
    mean_in_errors: float
    sd_share: float
    sd_in_errors: float

    @property
    def agrees(self) -> bool:
        return bool(self.mean_in_errors < LARGEST_GAP and self.sd_in_errors < LARGEST_GAP)


def estimates(posterior: Posterior, heavy: bool = False) -> pd.DataFrame:
    """By parameter: mean and sd, their Monte Carlo errors, and the ESS.

    Where tails are too `heavy` for these to exist, the median stands for the mean, the
    interquartile range over a standard normal's for the sd, and the ESS is that of normal scores.
    """
    return tabulate(_by_quantiles if heavy else _by_moments, posterior.draws, posterior.layout)


def smallest_ess(posterior: Posterior) -> float:
    """As in `estimates`, for half the work."""

    def ess(draws: np.ndarray, layout: Layout) -> Columns:
        _, sd, noise = _average(draws, layout)
        return {"ess": (sd / noise) ** 2}

    return tabulate(ess, *posterior)["ess"].min(skipna=False)


def error(found: pd.DataFrame, reference: pd.DataFrame) -> Error:
    """Between two tables of `estimates`. A parameter that either lacks makes it NaN."""
    gaps = []
    for name in ("mean", "sd"):
        gap = (found[name] - reference[name]).abs()
        noise = np.hypot(*found[f"{name} error"].align(reference[f"{name} error"]))
        gaps += [gap / reference["sd"], gap / noise]
    return Error(*(gap.max(skipna=False) for gap in gaps))


def _average(values: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean, its sd, and the mean's Monte Carlo error."""
    n = values.shape[1]
    weights = np.full(n, 1 / n) if layout.weights is None else layout.weights
    mean = values @ weights
    squares = (values - mean[:, None]) ** 2
    sd = np.sqrt(squares @ weights)
    if layout.chains is None:
        return mean, sd, np.sqrt(squares @ weights**2)
    standard = (values - mean[:, None]) / np.where(sd > 0, sd, 1)[:, None]
    chains = standard[:, : n - n % layout.chains].reshape(len(values), layout.chains, -1)
    return mean, sd, sd / np.sqrt(convergence.ess(chains))


def _by_moments(draws: np.ndarray, layout: Layout) -> Columns:
    mean, sd, noise = _average(draws, layout)
    sd_noise = _average((draws - mean[:, None]) ** 2, layout)[2] / (2 * sd)
    ess = (sd / noise) ** 2
    return {"mean": mean, "sd": sd, "mean error": noise, "sd error": sd_noise, "ess": ess}


def _by_quantiles(draws: np.ndarray, layout: Layout) -> Columns:
    levels = tuple(p + shift for shift in (-_STEP, 0, _STEP) for p in (0.25, 0.5, 0.75))
    below, at, above = np.reshape([*quantiles(draws, layout, levels).values()], (3, 3, -1, 1))
    # To first order, a sample quantile errs by the mean of this (Bahadur 1966).
    influence = (draws > at) * (above - below) / (2 * _STEP)
    _, spread, noise = _average(np.array([scores(row, layout.weights) for row in draws]), layout)
    return {
        "mean": at[1, :, 0],
        "sd": (at[2] - at[0])[:, 0] / _NORMAL_IQR,
        "mean error": _average(influence[1], layout)[2],
        "sd error": _average(influence[2] - influence[0], layout)[2] / _NORMAL_IQR,
        "ess": (spread / noise) ** 2,
    }
