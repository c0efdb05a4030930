"""`SparseSUR` with three equations, against a sampler that enumerates every model in each sweep."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsur
from calibration.counting import Design, Outcome
from calibration.judging import wrong_figure

_DF, _SCALE = 5, 0.2  # of the inverse Wishart prior
_CHAINS, _WARMUP, _SWEEPS = 40, 15, 50


def enumerated(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's inclusion probabilities and mean slopes, (chains, m, p) both.

    Given Ω, the model is drawn from all 2^(m p) with the coefficients integrated out. On centred
    regressors of variance 1, a slope has the response's sd as its prior sd, and the level 2.5 times
    that. The share of an equation's terms that are present is uniform.
    """
    rng, (n, m), p = np.random.default_rng(0), y.shape, x.shape[1]
    z, y = np.column_stack([np.ones(n), stats.zscore(x)]), y - y.mean(axis=0)
    models = np.reshape(list(itertools.product([0, 1], repeat=m * p)), (-1, m, p))
    sizes = models.sum(axis=2)
    log_prior = special.betaln(1 + sizes, 1 + p - sizes).sum(axis=1)
    sds = np.insert(models.astype(float), 0, 2.5, axis=2) * y.std(axis=0)[:, None]
    sds, chains = sds.reshape(len(models), -1), np.arange(_CHAINS)
    inverse = np.tile(np.linalg.inv(y.T @ y / n), (_CHAINS, 1, 1))
    included, slopes = [], []
    for _ in range(_WARMUP + _SWEEPS):
        information = np.kron(inverse, z.T @ z)[:, None] * sds[:, None] * sds[..., None]
        information += np.eye(sds.shape[1])
        score = (inverse @ y.T @ z).reshape(_CHAINS, 1, -1) * sds
        means = np.linalg.solve(information, score[..., None])[..., 0]
        logs = log_prior + ((means * score).sum(axis=2) - np.linalg.slogdet(information)[1]) / 2
        chances = special.softmax(logs, axis=1)
        included.append(np.tensordot(chances, models, 1))
        slopes.append(np.einsum("cg,cgk->ck", chances, means * sds).reshape(-1, m, p + 1)[..., 1:])
        drawn = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        root = np.linalg.cholesky(information[chains, drawn])
        noise = np.linalg.solve(root.mT, rng.normal(size=(*root.shape[:2], 1)))[..., 0]
        beta = (sds[drawn] * (means[chains, drawn] + noise)).reshape(-1, m, p + 1)
        residuals = y - z @ beta.mT
        root = np.linalg.cholesky(np.linalg.inv(residuals.mT @ residuals + _SCALE * np.eye(m)))
        inverse = root @ stats.wishart.rvs(n + _DF, np.eye(m), _CHAINS, rng) @ root.mT
    return np.mean(included[_WARMUP:], axis=0), np.mean(slopes[_WARMUP:], axis=0) / x.std(axis=0)


def selection(errors: float, terms: float, rng: np.random.Generator, seed: int) -> Outcome:
    """Two candidates in every equation, given the correlations of the errors and of the terms."""
    x = rng.multivariate_normal(np.zeros(2), terms + (1 - terms) * np.eye(2), 50)
    y = rng.multivariate_normal(np.zeros(3), errors + (1 - errors) * np.eye(3), 50)
    y += 1 + x @ [[0.6, 0.3, 0], [0, 0.3, 0]]
    data = pd.DataFrame(np.hstack([y, x]), columns=list("abcuv"))
    prior = jaxsur.priors.SpikeSlab(df=_DF, scale=_SCALE)
    fit = jaxsur.SparseSUR([f"{each} ~ u + v" for each in "abc"], data, prior=prior).fit(seed=seed)
    names = [f"{label}[{term}]" for label in "abc" for term in "uv"]
    included, slopes = (each.reshape(_CHAINS, -1).T for each in enumerated(y, x))
    table, faults = fit.summary(), []
    probability, mcse = fit.inclusion(), fit.inclusion_table()["mcse"]
    for name, chances, means in zip(names, included, slopes, strict=True):
        # As in a summary, an error counts for no more than that of 400 independent draws.
        error = np.hypot(min(mcse[name], 0.025), stats.sem(chances))
        faults += wrong_figure(
            f"{name}: inclusion", probability[name], chances.mean(), error, 0.005
        )
        row = table.loc[name]
        error = np.hypot(min(row["mcse"], row["sd"] / 20), stats.sem(means))
        faults += wrong_figure(f"{name}: the mean", row["mean"], means.mean(), error, 0.002)
    return Outcome(faults)


DESIGNS = [
    Design("sparse", partial(selection, 0.5, 0.0), 8, "friendly", shape="sparse"),
    Design("sparse-collinear", partial(selection, 0.97, 0.98), 8, "unfriendly", shape="sparse"),
]
