"""Smith and Kohn's (2000) sampler in NumPy, for terms of one column. It shares no code with jaxsur.

It works on cross-products, calls LAPACK directly, prices a flip by one triangular solve, extends
the Cholesky factor when a term enters, and skips at once to the next flip that the prior proposes.
"""

from math import log
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs


class Problem(NamedTuple):
    x: np.ndarray  # (n, K), the equations' regressors side by side
    y: np.ndarray  # (n, m)
    equation: np.ndarray  # (K,)
    precision: np.ndarray  # (K,), of the slabs
    shapes: tuple[float, float]  # of the beta prior on each equation's share of terms
    df: float
    scale: np.ndarray  # (m, m)


def sample(problem: Problem, sweeps: int, warmup: int, seed: int) -> dict[str, np.ndarray]:
    x, y, equation, precision, (a, b), df, scale = problem
    rng, (n, m), total = np.random.default_rng(seed), y.shape, len(equation)
    gram, cross, owner = x.T @ x, x.T @ y, np.eye(m)[equation]
    log_precision, room = np.log(precision), a + b + owner.sum(axis=0) - 1
    below, degrees = np.tri(m, k=-1), n + df - np.arange(m)
    included, active, counts = np.zeros(total, bool), np.zeros(0, int), np.zeros(m)
    inverse = np.diag(1 / y.var(axis=0))
    kept = {"beta": np.zeros((sweeps, total)), "omega": np.empty((sweeps, m, m))}

    def factorise(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(active):
            return np.zeros((0, 0)), np.zeros(0)
        rows = equation[active]
        block = gram[active[:, None], active] * inverse[rows[:, None], rows]
        block.flat[:: len(active) + 1] += precision[active]
        root = dpotrf(block, lower=1)[0]
        return root, _solve(root, shift[active])

    for sweep in range(-warmup, sweeps):
        weights = inverse[equation]
        shift = (cross * weights).sum(axis=1)
        root, whitened = factorise(active)
        u = rng.random(total)
        thresholds, position, moved = np.log(rng.random(total)), 0, True
        while moved:
            chance = (a + counts[equation] - included) / room[equation]
            proposed, moved = (
                np.flatnonzero(((u < chance) != included)[position:]) + position,
                False,
            )
            for k in proposed.tolist():
                q = len(active)
                if included[k]:
                    column = _solve(root, (active == k).astype(float))
                    variance, mean = column @ column, column @ whitened
                    gain = -(log_precision[k] + log(variance) + mean * mean / variance) / 2
                    if moved := thresholds[k] < gain:
                        # At these sizes LAPACK starts afresh faster than Python can downdate.
                        active = active[active != k]
                        root, whitened = factorise(active)
                else:
                    column = _solve(root, gram[k, active] * weights[active, equation[k]])
                    pivot = gram[k, k] * weights[k, equation[k]] + precision[k] - column @ column
                    rest = shift[k] - column @ whitened
                    gain = (log_precision[k] - log(pivot) + rest * rest / pivot) / 2
                    if moved := thresholds[k] < gain:
                        root, old = np.zeros((q + 1, q + 1), order="F"), root
                        root[:q, :q], root[q, :q], root[q, q] = old, column, pivot**0.5
                        active, whitened = (
                            np.append(active, k),
                            np.append(whitened, rest / root[q, q]),
                        )
                if moved:
                    included[k] = not included[k]
                    counts[equation[k]] += 1 if included[k] else -1
                    position = k + 1
                    break
        beta = _solve(root, whitened + rng.standard_normal(len(active)), 1)
        residuals = y - x[:, active] @ (beta[:, None] * owner[active])
        bartlett = rng.standard_normal((m, m)) * below
        bartlett.flat[:: m + 1] = np.sqrt(rng.chisquare(degrees))
        half = _solve(dpotrf(scale + residuals.T @ residuals, lower=1)[0], bartlett, 1)
        inverse = half @ half.T
        if sweep >= 0:
            kept["beta"][sweep, active], kept["omega"][sweep] = beta, inverse
    return kept | {"omega": np.linalg.inv(kept["omega"])}


def _solve(lower: np.ndarray, right: np.ndarray, transpose: int = 0) -> np.ndarray:
    return dtrtrs(lower, right, 1, transpose)[0] if len(right) else right
