"""One equation, where Student errors or a prior can make a second mode; against quadrature."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_rows

_DF = 4


def student_slope(y: np.ndarray, x: np.ndarray) -> Marginal:
    """Quadrature over the slope, the intercept and log σ, all with flat priors."""
    # The mode through a remote row is narrow and near zero, so the grid is finest there.
    slopes, log_sd = 0.1 * np.sinh(np.linspace(-3.5, 4.5, 201)), np.linspace(-1.8, 1.6, 29)
    intercepts, precision = np.linspace(-1.5, 3.5, 51)[:, None, None], np.exp(-2 * log_sd) / _DF
    logs = -len(y) * log_sd - (_DF + 1) / 2 * sum(
        np.log1p((response - intercepts - slopes[:, None] * regressor) ** 2 * precision)
        for response, regressor in zip(y, x, strict=True)
    )
    return Marginal.on_grid(slopes, logsumexp(logs, axis=(0, 2)))


def student(mistyped: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """With a `mistyped` regressor, the line can pass through that row or discard it."""
    x = rng.normal(size=40)
    y = 1 + 2 * x + rng.uniform(0.6, 1.3) * rng.standard_t(_DF, 40)
    if mistyped:
        x[0] = rng.uniform(20, 100)
    exact = student_slope(y, x)
    if mistyped and not exact.has_mass_away_from(np.polyfit(x, y, 1)[0]):
        return None
    model = jaxsur.SUR("y ~ x", {"y": y, "x": x}, noise=jaxsur.noise.StudentT(_DF))
    table = model.fit(seed=seed).summary()
    return outcome(table, {} if mistyped else {"y[x]": 2.0}, wrong_rows(table, {"y[x]": exact}))


def shrunk(y: np.ndarray, x: np.ndarray) -> tuple[Marginal, Marginal]:
    """The first slope and log λ under `Shrinkage()`, by quadrature over λ and σ².

    In standard units the slopes are N(0, 1 / λ), the level is N(0, 100 / λ), and λ is exponential
    with mean 10. Along the singular vectors of x the responses are independent given λ and σ².
    """
    (n, p), response = x.shape, (y - y.mean()) / y.std()
    left, singular, right = np.linalg.svd((x - x.mean(axis=0)) / x.std(axis=0), full_matrices=False)
    projected, log_lambda = left.T @ response, np.linspace(-16, 6, 221)
    precision, noise = np.exp(log_lambda)[:, None, None], np.exp(np.linspace(-8, 1, 121))[:, None]
    total = noise + singular**2 / precision
    logs = np.log(noise + 100 * n / precision) + (n - 1 - p) * np.log(noise)
    logs += (n - projected @ projected) / noise - 2 * np.log(precision) + precision / 5
    logs = -(logs[..., 0] + (np.log(total) + projected**2 / total).sum(axis=2)) / 2
    loadings = right[:, 0] * y.std() / x[:, 0].std()
    centres = (singular * projected / precision / total) @ loadings
    slope = Marginal.of_mixture(logs, centres, (noise / precision / total) @ loadings**2)
    return slope, Marginal.on_grid(log_lambda, logsumexp(logs, axis=1))


def shrinkage(collinear: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """The response follows a difference of regressors, which a large λ takes for noise."""
    apart = rng.uniform(0.005, 0.03) if collinear else 1.0
    x = collinear * rng.normal(size=(60, 1)) + apart * rng.normal(size=(60, 8))
    y = 1 + rng.uniform(0.5, 1) / apart * (x[:, 0] - x[:, 1]) + rng.normal(size=60)
    slope, log_lambda = shrunk(y, x)
    if collinear and not log_lambda.has_mass_away_from(-np.inf):
        return None
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    table = jaxsur.SUR("y ~ .", data, prior=jaxsur.priors.Shrinkage()).fit(seed=seed).summary()
    return Outcome(wrong_rows(table, {"y[x0]": slope, "lambda[y]": log_lambda.exponentiated()}))


def slope_under_normal_prior(y: np.ndarray, x: np.ndarray, sd: float) -> Marginal:
    slopes = np.linspace(-2, 6, 801)
    squares = ((y - y.mean() - slopes[:, None] * (x - x.mean())) ** 2).sum(axis=1)
    return Marginal.on_grid(slopes, -(len(y) - 1) / 2 * np.log(squares) - (slopes / sd) ** 2 / 2)


def normal_prior(conflict: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """A slope of 3. In a `conflict` the prior puts it near zero, and σ can absorb the misfit."""
    x, sd = rng.normal(size=100), rng.uniform(0.135, 0.15) if conflict else 3.0
    y = 1 + 3 * x + 0.3 * rng.normal(size=100)
    exact = slope_under_normal_prior(y, x, sd)
    if conflict and not exact.has_mass_away_from(np.polyfit(x, y, 1)[0]):
        return None
    model = jaxsur.SUR("y ~ x", {"y": y, "x": x}, prior=jaxsur.priors.Normal(sd={"x": sd}))
    return Outcome(wrong_rows(model.fit(seed=seed).summary(), {"y[x]": exact}))


DESIGNS = [
    Design("student", partial(student, False), 15, "friendly", shape="student"),
    Design("student-leverage", partial(student, True), 15, "multimodal", shape="student"),
    Design("shrinkage", partial(shrinkage, False), 15, "friendly", shape="shrinkage"),
    Design("shrinkage-collinear", partial(shrinkage, True), 15, "multimodal", shape="shrinkage"),
    Design("normal-prior", partial(normal_prior, False), 20, "friendly", shape="normal"),
    Design("normal-prior-conflict", partial(normal_prior, True), 20, "multimodal", shape="normal"),
]
