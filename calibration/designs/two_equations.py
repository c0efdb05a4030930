"""`SUR` with two equations, against quadrature: tables, criteria, pooling and imputation."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_figure, wrong_rows
from tests.predictive_oracles import log_evidence

_ROWS, _TRAINING = 50, 25
_SLOPES = np.linspace(-1.5, 3.5, 401)
_OWN = ["y1 ~ x1", "y2 ~ x2"]
_LARGEST_MCSE = 0.25  # of a criterion or a log Bayes factor; a larger one excuses nothing


def simulate(omitted: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """y and x, both (n, 2). With `omitted`, each response depends on the other's regressor too.

    The likelihood of equations that leave it out can have two modes (Drton and Richardson 2004).
    """
    x, errors = rng.normal(size=(2, _ROWS, 2))
    if not omitted:
        return x + errors @ [[0.5, 0.3], [0, 0.4]], x
    cross = -rng.uniform(0.4, 0.7)
    return x @ [[1, cross], [cross, 1]] + rng.uniform(0.15, 0.3) * errors, x


def frame(y: np.ndarray, x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.hstack([y, x]), columns=["y1", "y2", "x1", "x2"])


def _log_determinants(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """log |U'U| for each pair of slopes, with no intercepts."""
    u1, u2 = (y[:, j] - _SLOPES[:, None] * x[:, j] for j in (0, 1))
    return np.log(np.outer((u1**2).sum(axis=1), (u2**2).sum(axis=1)) - (u1 @ u2.T) ** 2)


class Quadrature:
    """The posterior under Jeffreys's prior, with the intercepts and Ω integrated out.

    It is |S|^(-(n-1)/2), where S holds the cross-products of the centred residuals.
    """

    def __init__(self, y: np.ndarray, x: np.ndarray) -> None:
        self.n, self.y, self.x = len(y), y - y.mean(axis=0), x - x.mean(axis=0)
        self.log_determinants = _log_determinants(self.y, self.x)
        self.logs = -(self.n - 1) / 2 * self.log_determinants

    def slope(self, j: int) -> Marginal:
        return Marginal.on_grid(_SLOPES, special.logsumexp(self.logs, axis=1 - j))

    def is_multimodal(self) -> bool:
        x, y = self.x[:, 0], self.y[:, 0]
        return self.slope(0).has_mass_away_from(x @ y / (x @ x))

    def log_evidence(self) -> float:
        df = self.n - 1
        constant = special.multigammaln(df / 2, 2) - df * np.log(np.pi) - np.log(self.n)
        return constant + special.logsumexp(self.logs) + 2 * np.log(_SLOPES[1] - _SLOPES[0])

    def deviances(self) -> tuple[float, float]:
        """The mean deviance and p_D. Given the slopes, Ω is inverse Wishart(S, n - 1)."""
        n, weights = self.n, special.softmax(self.logs)
        pairs = np.stack(np.meshgrid(_SLOPES, _SLOPES, indexing="ij")).reshape(2, -1)
        residuals = self.y - self.x * (pairs @ weights.ravel())
        at_mean = residuals.T @ residuals
        covariance = np.cov(pairs, aweights=weights.ravel(), ddof=0)
        omega = (at_mean + self.x.T @ self.x * covariance) / (n - 4)
        log_determinant = np.sum(weights * self.log_determinants) - 2 * np.log(2)
        log_determinant -= special.digamma([(n - 1) / 2, (n - 2) / 2]).sum()
        mean = n * (2 * np.log(2 * np.pi) + log_determinant + 2)
        return mean, mean + 2 * stats.multivariate_normal(cov=omega).logpdf(residuals).sum()


def slopes(omitted: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    exact = Quadrature(*(data := simulate(omitted, rng)))
    if omitted and not exact.is_multimodal():
        return None
    table = jaxsur.SUR(_OWN, frame(*data)).fit(seed=seed).summary()
    faults = wrong_rows(table, {"y1[x1]": exact.slope(0), "y2[x2]": exact.slope(1)})
    return outcome(table, {} if omitted else {"y1[x1]": 1.0, "y2[x2]": 1.0}, faults)


def criteria(omitted: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    exact = Quadrature(*(data := simulate(omitted, rng)))
    if omitted and not exact.is_multimodal():
        return None
    fit, faults = jaxsur.SUR(_OWN, frame(*data)).fit(seed=seed), []
    mean, penalty = exact.deviances()
    for got, right in ((fit.dic(), mean + penalty), (fit.bpic(), mean + 2 * penalty)):
        faults += wrong_figure(got.name, got.value, right, min(got.mcse, _LARGEST_MCSE), 0.1)
    return Outcome(faults)


def partial_bayes_factor(omitted: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """Of each equation's own regressor against both, whose evidence is in closed form."""
    y, x = simulate(omitted, rng)
    exact, both = Quadrature(y, x), np.column_stack([np.ones(_ROWS), x])
    if omitted and not exact.is_multimodal():
        return None
    right = exact.log_evidence() - Quadrature(y[:_TRAINING], x[:_TRAINING]).log_evidence()
    right -= log_evidence(y, both) - log_evidence(y[:_TRAINING], both[:_TRAINING])
    models = (_OWN, ["y1 ~ x1 + x2", "y2 ~ x1 + x2"])
    fits = [jaxsur.SUR(equations, frame(y, x)).fit(seed=seed) for equations in models]
    got = jaxsur.partial_bayes_factor(*fits, training=_TRAINING)
    error = min(got.mcse, _LARGEST_MCSE)
    return Outcome(wrong_figure("the log Bayes factor", got.value, right, error, 0.02))


def hierarchical(conflict: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """Two slopes about a common value. With `conflict` they differ, and τ²'s prior denies it."""
    (df, scale), gap = ((27, 0.02), rng.uniform(1.2, 1.8)) if conflict else ((8, 1), 0.3)
    x, errors = rng.normal(size=(2, _ROWS, 2))
    y = x * [1 + gap / 2, 1 - gap / 2] + 0.5 * errors
    # Given τ², the slopes' sum and difference are independent: N(0, 2τ² + 4 B1) and N(0, 2τ²).
    likelihood, log_tau2 = -_ROWS / 2 * _log_determinants(y, x), np.linspace(-10, 4, 71)
    total, difference = np.add.outer(_SLOPES, _SLOPES), np.subtract.outer(_SLOPES, _SLOPES)
    by_tau2 = []
    for tau2 in np.exp(log_tau2):
        logs = likelihood - total**2 / (4 * tau2 + 800) - difference**2 / (4 * tau2)
        prior = -np.log(tau2 * (tau2 + 200)) / 2 - df / 2 * np.log(tau2) - scale / (2 * tau2)
        by_tau2.append(special.logsumexp(logs, axis=1) + prior)
    slope = Marginal.on_grid(_SLOPES, special.logsumexp(by_tau2, axis=0))
    variance = Marginal.on_grid(log_tau2, special.logsumexp(by_tau2, axis=1))
    if conflict and not slope.has_mass_away_from(1 + gap / 2):
        return None
    data = {"y": y.ravel(), "x": x.ravel(), "unit": ["a", "b"] * _ROWS}
    data["t"] = np.arange(_ROWS).repeat(2)
    prior = jaxsur.priors.Hierarchical(tau2=(df, scale), B1=100, mu0=0)
    model = jaxsur.SUR.from_panel("y ~ 0 + x", data, entity="unit", time="t", prior=prior)
    table = model.fit(seed=seed).summary()
    return Outcome(wrong_rows(table, {"a[x]": slope, "tau2": variance.exponentiated()}))


def imputed_correlation(y: np.ndarray) -> Marginal:
    """Quadrature over the correlation and both log sds, for means of zero and Jeffreys's prior."""
    seen = ~np.isnan(y)
    complete = y[seen.all(axis=1)]
    rho, s = np.tanh(np.linspace(-3, 3, 161)), complete.T @ complete
    a, b = np.exp(np.linspace(-0.8, 0.8, 41))[:, None, None], np.exp(np.linspace(-0.8, 0.8, 41))
    b = b[:, None]
    logs = -(s[0, 0] / a**2 + s[1, 1] / b**2 - 2 * rho * s[0, 1] / (a * b)) / (2 * (1 - rho**2))
    logs -= (len(complete) + 3) / 2 * np.log(1 - rho**2)
    for j, sd in enumerate((a, b)):
        alone = y[seen[:, j] & ~seen[:, 1 - j], j]
        logs -= seen[:, j].sum() * np.log(sd) + alone @ alone / (2 * sd**2)
    return Marginal.on_grid(rho, special.logsumexp(logs, axis=(0, 1)))


def imputation(narrow: bool, rng: np.random.Generator, seed: int) -> Outcome | None:
    """Complete rows that vary less than the others give a mode of each sign (Murray 1977)."""
    y = rng.normal(size=(200, 2))
    y[:40] *= rng.uniform(0.3, 0.55) if narrow else 1
    y[40:110, 0] = y[110:, 1] = np.nan
    exact = imputed_correlation(y)
    if narrow and not exact.has_mass_away_from(np.corrcoef(y[:40].T)[0, 1]):
        return None
    model = jaxsur.SUR(["a ~ 0", "b ~ 0"], {"a": y[:, 0], "b": y[:, 1]}, missing="impute")
    return Outcome(wrong_rows(model.fit(seed=seed).summary(), {"corr[a,b]": exact}))


DESIGNS = [
    Design("sur-two", partial(slopes, False), 50, "friendly", shape="two"),
    Design("sur-omitted", partial(slopes, True), 20, "multimodal", shape="two"),
    Design("criteria", partial(criteria, False), 10, "friendly", shape="two"),
    Design("criteria-omitted", partial(criteria, True), 10, "multimodal", shape="two"),
    Design("bayes-factor", partial(partial_bayes_factor, False), 6, "friendly", shape="two"),
    Design(
        "bayes-factor-omitted", partial(partial_bayes_factor, True), 6, "multimodal", shape="two"
    ),
    Design("hierarchical", partial(hierarchical, False), 8, "friendly", shape="pooled"),
    Design("hierarchical-conflict", partial(hierarchical, True), 8, "multimodal", shape="pooled"),
    Design("imputation", partial(imputation, False), 10, "friendly", shape="imputed"),
    Design("imputation-narrow", partial(imputation, True), 15, "multimodal", shape="imputed"),
]
