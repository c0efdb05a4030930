"""The hierarchical Minnesota posterior in dense NumPy, sharing no code with jaxsur.

The prior is that of Giannone, Lenza and Primiceri (2015), and the break in volatility that of
Lenza and Primiceri (2022). Hyperparameters are summed over a grid. Under equalities Ω has no closed
form, so it is integrated by importance sampling, with the further factor
p(Rβ = r | Ω, Y) / p(Rβ = r | Ω).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

GAMMAS = {"tightness": (0.2, 0.4), "sum_of_coefficients": (1, 1), "unit_root": (1, 1)}


def gamma(name):
    mode, sd = GAMMAS[name]
    shape = optimize.brentq(lambda a: (a - 1) * sd / np.sqrt(a) - mode, 1, 100, xtol=1e-14)
    return stats.gamma(shape, scale=sd / np.sqrt(shape))


def decay_prior():
    """The beta with mode 0.8 and sd 0.2."""
    a = optimize.brentq(lambda a: stats.beta(a, (a + 3) / 4).std() - 0.2, 1.01, 100, xtol=1e-14)
    return stats.beta(a, (a + 3) / 4)


class NormalWishart(NamedTuple):
    """Ω ~ IW(scale, df) and B | Ω ~ N(mean, Ω ⊗ rows), at each node."""

    mean: np.ndarray
    rows: np.ndarray
    scale: np.ndarray
    df: float

    def log_integral(self):
        m, logdet = self.scale.shape[-1], lambda a: np.linalg.slogdet(a)[1]
        wishart = special.multigammaln(self.df / 2, m) - self.df / 2 * logdet(self.scale)
        return wishart + m / 2 * (logdet(self.rows) - self.df * np.log(np.pi))

    def at(self, nodes):
        return NormalWishart(self.mean[nodes], self.rows[nodes], self.scale[nodes], self.df)

    def log_wishart(self, omega):
        m, logdet = omega.shape[-1], lambda a: np.linalg.slogdet(a)[1]
        kernel = (self.df + m + 1) * logdet(omega) + _diagonal(
            np.linalg.solve(omega, self.scale)
        ).sum(1)
        constant = self.df / 2 * logdet(self.scale / 2) - special.multigammaln(self.df / 2, m)
        return constant - kernel / 2

    def omega(self, rng):
        m = self.scale.shape[-1]
        standard = stats.invwishart(self.df, np.eye(m)).rvs(len(self.scale), rng)
        root = np.linalg.cholesky(self.scale)
        return root @ standard.reshape(-1, m, m) @ root.mT

    def coefficients(self, omega, rng):
        noise = rng.normal(size=self.mean.shape)
        return self.mean + np.linalg.cholesky(self.rows) @ noise @ np.linalg.cholesky(omega).mT

    def conditioned(self, omega, matrix, values):
        """The means and variances of β given Ω and Rβ = r, and the log density of that event."""
        cells = matrix.reshape(len(matrix), omega.shape[-1], -1)
        across = (omega[:, None] @ cells @ self.rows[:, None]).reshape(len(omega), *matrix.shape)
        covariance, mean = across @ matrix.T, self.mean.mT.reshape(len(omega), -1)
        miss, precision = values - mean @ matrix.T, np.linalg.inv(covariance)
        gain = precision @ across
        squares = np.einsum("nq,nqp,np->n", miss, precision, miss)
        return (
            mean + np.einsum("nq,nqk->nk", miss, gain),
            _variances(omega, self.rows) - (gain * across).sum(1),
            -(squares + np.linalg.slogdet(covariance)[1]) / 2,
        )


def _diagonal(a):
    return np.diagonal(a, axis1=-2, axis2=-1)


def _variances(omega, rows):
    return (_diagonal(omega)[:, :, None] * _diagonal(rows)[:, None]).reshape(len(omega), -1)


def _upper(a):
    return a[:, *np.triu_indices(a.shape[-1])]


class Oracle:
    """`prior` has the arguments of priors.Minnesota. `dates` count the rows that are explained."""

    def __init__(self, series, lags, exogenous=None, dates=(), **prior):
        (total, m), self.lags, self.dates, self.prior = series.shape, lags, dates, prior
        exogenous = np.empty((total, 0)) if exogenous is None else exogenous
        lagged = [series[lags - lag : -lag] for lag in range(1, lags + 1)]
        self.y, self.exogenous = series[lags:], exogenous[lags:]
        self.x = np.column_stack([np.ones(total - lags), *lagged, self.exogenous])
        self.level = prior.get("level", series[:lags].mean(0)) * np.ones(m)
        self.own_lag = prior.get("own_lag", 1) * np.ones(m)
        given = prior.get("variances")
        self.variances = self._own_variances() if given is None else given * np.ones(m)
        self.learned = [name for name in GAMMAS if prior.get(name) is None]

    def _own_variances(self):
        m, end = self.y.shape[1], self.dates[0] if self.dates else len(self.y)
        own = [[0, *range(1 + j, 1 + m * self.lags, m)] for j in range(m)]
        squares = [np.linalg.lstsq(self.x[:end, own[j]], self.y[:end, j])[1][0] for j in range(m)]
        return np.array(squares) / (end - self.lags - 1)

    def grid(self, size):
        """Hyperparameters at each node, and the log of its prior mass."""
        axes = {}
        for name in self.learned:
            # The tightness has the sharpest peak, and may have a second mode near zero.
            logs = (
                np.arange(-10, 1.5, 6.5 / size)
                if name == "tightness"
                else np.linspace(-6, 2.8, size)
            )
            axes[name] = np.exp(logs), gamma(name).logpdf(np.exp(logs)) + logs, logs
        for date in self.dates:
            logs = np.linspace(-5, 7, size)
            axes[date] = 1 + np.exp(logs), stats.pareto(1).logpdf(1 + np.exp(logs)) + logs, logs
        if self.dates:
            logits = np.linspace(-5, 5, size)
            rho = special.expit(logits)
            axes["volatility_decay"] = rho, decay_prior().logpdf(rho) + np.log(rho - rho**2), logits
        shape = [len(values) for values, *_ in axes.values()]
        places = np.indices(shape).reshape(len(axes), np.prod(shape, dtype=int))
        nodes, log_mass = {}, np.zeros(places.shape[1])
        for (name, (values, density, steps)), at in zip(axes.items(), places, strict=True):
            nodes[name] = values[at]
            log_mass += density[at] + np.log(steps[1] - steps[0])
        return nodes, log_mass

    def given(self, nodes):
        """The prior, the posterior and the log likelihood at each node."""
        count = max((len(each) for each in nodes.values()), default=1)
        (n, m), k, known = self.y.shape, self.x.shape[1], self.prior | nodes
        ones, lags = np.ones((count, 1)), np.repeat(np.arange(1.0, self.lags + 1), m)
        slopes = np.sqrt(lags ** self.prior.get("decay", 2) * np.tile(self.variances, self.lags))
        vague = np.sqrt(np.mean(self.exogenous**2, 0) / 1e7)
        sds = [ones, ones * np.reshape(known["tightness"], (-1, 1)), ones]
        sds = [sd / each for sd, each in zip(sds, (1e7**-0.5, slopes, vague), strict=True)]
        x, y = [np.eye(k)], [np.eye(k, m, -1) * self.own_lag]
        if known["sum_of_coefficients"] is not False:
            y.append(np.diag(self.level * self.own_lag))
            x.append(np.hstack([np.zeros((m, 1)), *[y[-1]] * self.lags, np.zeros((m, len(vague)))]))
            sds.append(np.ones((count, m)) * np.reshape(known["sum_of_coefficients"], (-1, 1)))
        if known["unit_root"] is not False:
            y.append(self.level[None])
            x.append(np.r_[1, np.tile(self.level, self.lags), self.exogenous[0]][None])
            sds.append(ones * np.reshape(known["unit_root"], (-1, 1)))
        scales = np.ones((count, n))
        for date in self.dates:
            fading = known["volatility_decay"][:, None] ** np.arange(n - date)
            scales[:, date:] = 1 + (known[date][:, None] - 1) * fading
        prior = self._regression(x, y, sds)
        posterior = self._regression([*x, self.x], [*y, self.y], [*sds, scales])
        likelihood = posterior.log_integral() - prior.log_integral() - m * np.log(scales).sum(1)
        return prior, posterior, likelihood

    def _regression(self, x, y, sds):
        """Weighted least squares, whose first rows are the prior of each coefficient."""
        rows = np.hstack([np.vstack(x), np.vstack(y)]) / np.hstack(sds)[..., None]
        k, m, r = self.x.shape[1], self.y.shape[1], np.linalg.qr(rows, "r")
        inverse = np.linalg.inv(r[:, :k, :k])
        scale = np.diag(self.variances) + r[:, k:, k:].mT @ r[:, k:, k:]
        df = m + 2 + rows.shape[1] - k
        return NormalWishart(inverse @ r[:, :k, k:], inverse @ inverse.mT, scale, df)

    def _quadrature(self, size):
        nodes, log_mass = self.grid(size)
        prior, posterior, likelihood = self.given(nodes)
        joint = log_mass + likelihood
        logs = np.log(np.reshape(list(nodes.values()), (len(nodes), len(joint))).T)
        return prior, posterior, logs, special.softmax(joint), special.logsumexp(joint)

    def exact(self, size=25):
        """Moments of β, Ω's upper triangle and the hyperparameters' logs, and the evidence."""
        _, posterior, logs, mass, evidence = self._quadrature(size)
        s, d = posterior.scale, posterior.df - self.y.shape[1]
        omega, products = s / (d - 1), _diagonal(s)[:, :, None] * _diagonal(s)[:, None]
        spread = ((d + 1) * s**2 + (d - 1) * products) / (d * (d - 1) ** 2 * (d - 3))
        means = np.hstack([posterior.mean.mT.reshape(len(s), -1), _upper(omega), logs])
        variances = np.hstack([_variances(omega, posterior.rows), _upper(spread), 0 * logs])
        return (mass @ means, mass @ (variances + (means - mass @ means) ** 2)), (evidence, 0.0)

    def restricted(self, matrix, values, size=25, draws=30_000):
        """As `exact` under Rβ = r, with Monte Carlo errors."""
        prior, posterior, logs, mass, evidence = self._quadrature(size)
        rng, m, df = np.random.default_rng(0), self.y.shape[1], 0.7 * posterior.df
        chances, centre = np.ones(len(mass)), np.tensordot(mass, posterior.scale, 1) / posterior.df
        # Short runs move the proposal of the nodes and Ω to where the restrictions put the mass.
        for count in (3000, 3000, 3000, draws):
            chances /= chances.sum()
            nodes = rng.choice(len(mass), count, p=chances)
            given = posterior.at(nodes)
            proposal = given._replace(scale=np.tile(centre * (df - m - 1), (count, 1, 1)), df=df)
            omega = proposal.omega(rng)
            means, variances, density = given.conditioned(omega, matrix, values)
            density -= prior.at(nodes).conditioned(omega, matrix, values)[2]
            density += given.log_wishart(omega) - proposal.log_wishart(omega)
            density += np.log(mass[nodes] / chances[nodes])
            rest, weights = np.hstack([_upper(omega), logs[nodes]]), special.softmax(density)
            chances = np.sqrt(np.bincount(nodes, weights, len(mass))) + 0.01
            centre = np.tensordot(weights, omega, 1)
        assert 1 / (weights @ weights) > draws / 10, "the oracle's weights are too uneven"
        moments = averages(np.hstack([means, rest]), weights, np.hstack([variances, 0 * rest]))
        evidence += special.logsumexp(density) - np.log(draws)
        return moments, (evidence, np.sqrt(weights @ weights - 1 / draws))

    def draws(self, count, size=25):
        """Exact draws of B (count, k, m), and of all that `exact` describes."""
        _, posterior, logs, mass, _ = self._quadrature(size)
        rng = np.random.default_rng(0)
        nodes = rng.choice(len(mass), count, p=mass)
        omega = posterior.at(nodes).omega(rng)
        b = posterior.at(nodes).coefficients(omega, rng)
        return b, np.hstack([b.mT.reshape(count, -1), _upper(omega), logs[nodes]])


def averages(values, weights=None, variances=0.0):
    """Means, variances and the errors of both, from independent draws with normalised weights."""
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    both = [values, variances + (values - weights @ values) ** 2]
    errors = [np.sqrt(weights**2 @ (each - weights @ each) ** 2) for each in both]
    return weights @ both[0], weights @ both[1], *errors


def largest_root(b, lags):
    """The modulus, for coefficients (..., k, m)."""
    m = b.shape[-1]
    companion = np.tile(np.eye(m * lags, k=-m), (*b.shape[:-2], 1, 1))
    companion[..., :m, :] = b[..., 1 : 1 + m * lags, :].mT
    return np.abs(np.linalg.eigvals(companion)).max(-1)


def simulate(b, errors, first):
    """The rows `first`, and then one for each error, under coefficients (1 + m lags, m)."""
    rows, lags = list(first), len(first)
    for error in errors:
        rows.append(np.concatenate([[1], *rows[: -lags - 1 : -1]]) @ b + error)
    return np.array(rows)
