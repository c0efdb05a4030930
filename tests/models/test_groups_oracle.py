"""`groups=` from the outside: against dense mixed-model equations, and over simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, Moments, assert_matches
from scipy import linalg, special, stats

import jaxsur
from jaxsur import SUR

TERMS = {"a": ["x"], "b": ["z", "level"], "c": ["x"]}
TRUTH = {"a[Intercept]": 50, "a[x]": 2, "b[Intercept]": 0, "b[z]": -10, "b[level]": 5}
CASES = {  # equations, factors, weights, the true sd of the effects
    "one factor": ("ab", ["dam"], None, 1.0),
    "variance at zero": ("ab", ["dam"], None, 0.0),
    "three equations": ("abc", ["dam"], None, 1.0),
    "crossed": ("ab", ["nest", "dam"], "w", 1.0),
    "crossed at zero": ("ab", ["nest", "dam"], None, 0.0),
}


def simulate(factors, sd=1.0, seed=0, sizes=(1, 1, 2, 3, 3, 5, 5, 6, 9, 13), weights=None):
    """Unbalanced data in unlike units, and the true effects. `level` is constant within dams."""
    rng = np.random.default_rng(seed)
    dam = np.repeat(np.arange(len(sizes)), sizes)
    n = len(dam)
    data = pd.DataFrame({"dam": dam, "nest": np.arange(n) % 7, "w": rng.uniform(1, 6, n)})
    data[["x", "z"]], data["level"] = rng.normal(size=(n, 2)), rng.normal(size=len(sizes))[dam]
    y = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n)
    y /= np.sqrt(data[[weights]].to_numpy()) if weights else 1
    effects, scale = {}, np.array([1, 10, 0.1])
    for name in factors:
        law = np.zeros(3), 1.4 * np.eye(3) - 0.4
        effects[name] = sd * rng.multivariate_normal(*law, data[name].nunique()) * scale
        y += effects[name][data[name]] / scale
    data[list("abc")] = y * scale
    data["a"] += 50 + 2 * data["x"]
    data["b"] += 5 * data["level"] - 10 * data["z"]
    return data.sample(frac=1, random_state=seed), effects


def build(data, labels, factors, weights=None):
    formulas = {y: f"{y} ~ {' + '.join(TERMS[y])}" for y in labels}
    return SUR(formulas, data, groups=factors, weights=weights)


def regressors(data, labels):
    return [np.column_stack([np.ones(len(data)), data[TERMS[y]]]) for y in labels]


def new_rows(data):
    """Two rows with seen levels, two that share a new dam, and one in which all is new."""
    return data.head(5).assign(dam=[0, 9, 77, 77, 78], nest=[3, 0, 3, 4, 50], w=1.0)


class Oracle:
    """Importance sampling of log sds and atanh partial correlations; then Henderson's equations."""

    def __init__(self, data, labels, factors, weights, draws=30_000):
        self.data, self.labels, self.factors = data, labels, factors
        self.rng, self.m = np.random.default_rng(7), len(labels)
        self.sizes = [data[name].nunique() for name in factors]
        w = data[weights].to_numpy() if weights else np.ones(len(data))
        self.y = np.sqrt(w) * data[list(labels)].to_numpy().T
        z = np.sqrt(w)[:, None] * self.design(data)
        self.zz, self.zy = np.einsum("ita,jtb->ijab", z, z), np.einsum("ita,jt->ija", z, self.y)
        xs = [np.sqrt(w)[:, None] * x for x in regressors(data, labels)]
        self.k, pairs = sum(x.shape[1] for x in xs), zip(xs, self.y, strict=True)
        s = np.sqrt([np.linalg.lstsq(x, y)[1][0] / (len(x) - x.shape[1]) for x, y in pairs])
        self.scale = 2 * s / np.sqrt(w.mean())

        centre = np.tile(
            np.r_[np.log(s / 2), np.zeros(self.m * (self.m - 1) // 2)], 1 + len(factors)
        )
        shape = np.eye(len(centre)) / 4
        for count in [*[2000] * 7, draws]:
            proposal = stats.multivariate_t(centre, shape, df=5)
            points = proposal.rvs(count, self.rng)
            points = points[self.allowed(points)]
            parts = zip(*map(self.evaluate, np.array_split(points, count // 500)), strict=True)
            log_density, self.theta = map(np.concatenate, parts)
            log_weights = log_density - proposal.logpdf(points)
            self.weights = special.softmax(log_weights)
            while count < draws and (self.weights**2).sum() > 5 / count:  # temper while adapting
                self.weights = special.softmax(log_weights := 0.8 * log_weights)
            centre, shape = self.weights @ points, np.cov(points.T, aweights=self.weights)
        effective = 1 / (self.weights**2).sum()
        assert effective > draws / 20, effective
        self.sd, _, _, self.covariance = self.unpack(points)

    def design(self, data):
        """(equations, rows, coefficients and effects); a new level has no column."""
        blocks = [linalg.block_diag(*regressors(data, self.labels))]
        for name, size in zip(self.factors, self.sizes, strict=True):
            blocks += [np.kron(np.eye(self.m), data[[name]].to_numpy() == np.arange(size))]
        return np.hstack(blocks).reshape(self.m, len(data), -1)

    def unpack(self, points):
        """The second axis has the errors and then the factors."""
        points = points.reshape(len(points), 1 + len(self.factors), -1)
        sd, r = np.exp(points[..., : self.m]), np.tanh(points[..., self.m :])
        root = np.zeros((*sd.shape, self.m)) + np.eye(self.m)
        for k, (i, j) in enumerate(zip(*np.triu_indices(self.m, 1), strict=True)):
            root[..., j, i] = r[..., k] * root[..., j, j]
            root[..., j, j] *= np.sqrt(1 - r[..., k] ** 2)
        matrix = root @ root.mT
        return sd, r, matrix, sd[..., None] * matrix * sd[..., None, :]

    def allowed(self, points):
        """The bounds leave out about a millionth of the posterior."""
        smallest = np.linalg.eigvalsh(self.unpack(points.clip(-20, 20))[2]).min(axis=(1, 2))
        return (smallest > 1e-7) & (points.min(axis=1) > -16) & (points.max(axis=1) < 8)

    def evaluate(self, points):
        """The log posterior at each point, and a draw of the coefficients and effects there."""
        sd, r, _, covariance = self.unpack(points)
        inverse, log_det = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
        precision, start = np.tensordot(inverse[:, 0], self.zz), self.k
        for f, size in enumerate(self.sizes, 1):
            own = slice(start, start := start + self.m * size)
            precision[:, own, own] += np.kron(inverse[:, f], np.eye(size))
        root = np.linalg.cholesky(precision)
        half = np.linalg.solve(root, np.tensordot(inverse[:, 0], self.zy)[..., None])
        squares = np.tensordot(inverse[:, 0], self.y @ self.y.T) - (half**2).sum(axis=(1, 2))
        value = -(squares + log_det @ [len(self.data), *self.sizes]) / 2
        value -= np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        # The priors, each with its Jacobian.
        value += (self.m + 1) * (np.log(sd[:, 0]).sum(axis=1) - log_det[:, 0] / 2)
        value += (np.log(sd) - (sd / self.scale) ** 2 / 2)[:, 1:].sum(axis=(1, 2))
        value += np.log1p(-(r**2)).sum(axis=1) @ (self.m - np.triu_indices(self.m, 1)[0]) / 2
        return value, np.linalg.solve(root.mT, half + self.rng.normal(size=half.shape))[..., 0]

    def moments(self, draws):
        draws = draws.reshape(len(draws), -1)
        mean = self.weights @ draws
        squares = (draws - mean) ** 2
        variance = self.weights @ squares
        errors = np.sqrt([self.weights**2 @ each for each in (squares, (squares - variance) ** 2)])
        return Moments(mean, variance, *errors)

    def parameters(self):
        names = [f"{y}[{term}]" for y in self.labels for term in ["Intercept", *TERMS[y]]]
        found = dict(zip(names, self.theta.T, strict=False))
        for i, j in zip(*np.triu_indices(self.m), strict=True):
            pair = f"[{self.labels[i]},{self.labels[j]}]"
            found[f"omega{pair}"] = self.covariance[:, 0, i, j]
            for f, name in enumerate(self.factors, 1):
                if i == j:
                    found[f"sd_{name}[{self.labels[i]}]"] = self.sd[:, f, i]
                else:
                    product = self.sd[:, f, i] * self.sd[:, f, j]
                    found[f"corr_{name}{pair}"] = self.covariance[:, f, i, j] / product
        return self.moments(np.column_stack(list(found.values()))), list(found)

    def effects(self, name):
        f = self.factors.index(name)
        own = self.theta[:, self.k + self.m * sum(self.sizes[:f]) :][:, : self.m * self.sizes[f]]
        return own.reshape(len(own), self.m, -1).mT

    def noise(self, f):
        root = np.linalg.cholesky(self.covariance[:, f])
        return (root @ self.rng.normal(size=(len(root), self.m, 1))).mT

    def predict(self, new):
        result = np.einsum("ita,da->dti", self.design(new), self.theta)
        for f, name in enumerate(self.factors, 1):
            for level in sorted(set(new[name]) - set(self.data[name])):
                result[:, (new[name] == level).to_numpy()] += self.noise(f)
        return result + np.hstack([self.noise(0) for _ in range(len(new))])


@cache
def case(name):
    labels, factors, weights, sd = CASES[name]
    data = simulate(factors, sd, weights=weights)[0]
    return build(data, labels, factors, weights), Oracle(data, labels, factors, weights)


def assert_draws_match(draws, reference, effective):
    """The draws may repeat, or follow one another in chains, so they count as `effective`."""
    draws = draws.reshape(len(draws), -1)
    squares = (draws - reference.mean) ** 2
    for values, *theirs in ((draws, *reference[::2]), (squares, *reference[1::2])):
        error = np.hypot(values.std(axis=0) / np.sqrt(effective), theirs[1])
        z = (values.mean(axis=0) - theirs[0]) / error
        assert np.abs(z).max() < Z_LIMIT, z.round(1)


def with_differences(draws):
    """Differences of neighbours show whether rows or levels move together as they should."""
    return np.hstack([draws, np.diff(draws, axis=1)])


def check(name, method):
    model, oracle = case(name)
    fit = model.fit(20_000, seed=0, method=method, progress=False)
    assert_matches(fit, *oracle.parameters())
    # Resampling weighted draws adds at most the variance of as many independent ones.
    effective = 1 / (1 / fit.summary()["ess"].min() + 1 / 20_000)
    for factor in oracle.factors:
        reference = oracle.moments(with_differences(oracle.effects(factor)))
        assert_draws_match(with_differences(fit.effects(factor).draws), reference, effective)
    new = new_rows(oracle.data)
    reference = oracle.moments(with_differences(oracle.predict(new)))
    assert_draws_match(with_differences(fit.predict(new, seed=0).draws), reference, effective)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_match_the_dense_oracle(name):
    check(name, "auto")


@pytest.mark.slow
def test_chains_match_the_dense_oracle_at_a_variance_of_zero():
    check("variance at zero", "gibbs")


@pytest.mark.slow
def test_a_saved_fit_has_the_same_effects_and_predictions(tmp_path):
    model, oracle = case("crossed")
    fit, new = model.fit(seed=0, progress=False), new_rows(oracle.data)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxsur.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    np.testing.assert_allclose(loaded.effects("nest").draws, fit.effects("nest").draws)
    np.testing.assert_allclose(loaded.predict(new, seed=0).draws, fit.predict(new, seed=0).draws)


@pytest.mark.slow
def test_intervals_cover_over_simulated_data():
    truth = pd.Series(TRUTH | {"sd_dam[a]": 1, "sd_dam[b]": 10, "corr_dam[a,b]": -0.4})
    covered, count = [], 60
    for seed in range(count):
        data, effects = simulate(["dam"], seed=seed, sizes=[1, 2, 4, 9] * 10)
        fit = build(data, "ab", ["dam"]).fit(4000, seed=seed, progress=False)
        ends = fit.summary((0.1, 0.9)).loc[truth.index, ["q10", "q90"]].to_numpy().T
        lower, upper = np.hstack([ends, np.quantile(fit.effects().draws[:, 1], [0.1, 0.9], axis=0)])
        values = np.r_[truth, effects["dam"][1, :2]]
        covered.append((lower < values) & (values < upper))
    rates = np.mean(covered, axis=0)
    assert np.abs(rates - 0.8).max() < Z_LIMIT * np.sqrt(0.16 / count), rates
    assert abs(rates.mean() - 0.8) < Z_LIMIT * stats.sem(np.mean(covered, axis=1))
