"""The suite's posteriors again, in NumPy, from the statements of the models and priors.

Nothing here calls jaxsur's likelihoods, priors, variates or samplers. Draws are (draws, ...), and
their columns follow the rows of a summary: coefficients, Ω's upper triangle, and then the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from benchmarks import problems
from benchmarks.problems import Arrays
from jaxsur import datasets

_SEED = 2718
_BLOCK = 2000
_PILOTS = (10_000, 20_000)


class Reference(NamedTuple):
    values: np.ndarray  # (draws, parameters)
    log_weights: np.ndarray | None = None
    chains: int | None = None


# Points (draws, d) -> their log density, and a function from a generator to their parameters.
Evaluated = tuple[np.ndarray, Callable[[np.random.Generator], list[np.ndarray]]]


def _importance(
    density: Callable[[np.ndarray], Evaluated], start: np.ndarray, draws: int, df: float
) -> Reference:
    """Draws from a t that is placed at the mode and then refitted to weighted pilot runs."""
    rng, d = np.random.default_rng(_SEED), len(start)
    steps = 1e-4 * np.eye(d)

    def slope(point: np.ndarray) -> np.ndarray:
        up, down = density(point + np.vstack([steps, -steps]))[0].reshape(2, d)
        return (down - up) / 2e-4

    def block() -> tuple[np.ndarray, np.ndarray, np.ndarray, Evaluated]:
        z = rng.normal(size=(_BLOCK, d)) / np.sqrt(rng.chisquare(df, (_BLOCK, 1)) / df)
        points, base = centre + z @ root.T, 1 + (z**2).sum(1) / df
        found = density(points)
        return points, found[0] + (df + d) / 2 * np.log(base), base, found

    with np.errstate(invalid="ignore"):  # a line search may step outside the support
        centre = optimize.minimize(lambda p: -density(p[None])[0][0], start, jac=slope).x
    hessian = np.array([slope(centre + step) - slope(centre - step) for step in steps]) / 2e-4
    root = np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))
    for size in _PILOTS:
        blocks = [block()[:3] for _ in range(size // _BLOCK)]
        points, log_weights, base = map(np.concatenate, zip(*blocks, strict=True))
        weights = special.softmax(log_weights) / base  # an EM step for a t
        centre = np.average(points, 0, weights)
        root = np.linalg.cholesky(np.cov(points.T, aweights=weights))
    runs = [(b[1], np.hstack(b[3][1](rng))) for b in (block() for _ in range(draws // _BLOCK))]
    log_weights, values = map(np.concatenate, zip(*runs, strict=True))
    return Reference(values, log_weights)


def _residuals(arrays: Arrays, beta: np.ndarray) -> np.ndarray:
    y, xs = arrays
    parts = np.split(beta, np.cumsum([x.shape[1] for x in xs])[:-1], axis=1)
    return y - np.stack([part @ x.T for part, x in zip(parts, xs, strict=True)], axis=2)


def _compressed(arrays: Arrays) -> Arrays:
    """Fewer rows, with the same cross-products."""
    y, xs = arrays
    q = np.linalg.qr(np.hstack([y, *xs]))[0]
    return q.T @ y, [q.T @ x for x in xs]


def _least_squares(arrays: Arrays) -> np.ndarray:
    return np.concatenate([np.linalg.lstsq(x, arrays[0][:, j])[0] for j, x in enumerate(arrays[1])])


def _upper(omega: np.ndarray) -> np.ndarray:
    return omega[:, *np.triu_indices(omega.shape[1])]


def _inverse_wishart(rng: np.random.Generator, df: float, scale: np.ndarray) -> np.ndarray:
    count, m, _ = scale.shape
    factor = np.tril(rng.normal(size=scale.shape), -1)
    factor[:, range(m), range(m)] = np.sqrt(rng.chisquare(df - np.arange(m), (count, m)))
    half = np.linalg.solve(factor, np.linalg.cholesky(scale).mT)
    return half.mT @ half


def _collapsed(
    beta: np.ndarray,
    errors: np.ndarray,
    df: float,
    log_rest: np.ndarray | float = 0.0,
    *others: np.ndarray,
    scale: float = 0.0,
) -> Evaluated:
    """Normal errors (draws, rows, m) with Ω integrated out, and then drawn."""
    products = errors.mT @ errors + scale * np.eye(errors.shape[2])
    log_density = log_rest - df / 2 * np.linalg.slogdet(products)[1]
    return log_density, lambda rng: [beta, _upper(_inverse_wishart(rng, df, products)), *others]


def _covariance(entries: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Ω from its Cholesky factor's log diagonal and other entries, and Jeffreys's log prior."""
    root = np.exp(entries[:, :m, None]) * np.eye(m)
    root[:, *np.tril_indices(m, -1)] = entries[:, m:]
    return root @ root.mT, -entries[:, :m] @ np.arange(m)


def _distances(errors: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's e'Ω⁻¹e, and log |Ω|."""
    squares = np.einsum("dti,dti->dt", errors @ np.linalg.inv(omega), errors)
    return squares, np.linalg.slogdet(omega)[1]


def plain(draws: int) -> Reference:
    arrays = problems.tuna()
    small, n = _compressed(arrays), len(arrays[0])
    start = _least_squares(small)
    return _importance(lambda beta: _collapsed(beta, _residuals(small, beta), n), start, draws, 30)


def restricted(draws: int) -> Reference:
    arrays = problems.tuna()
    small, n = _compressed(arrays), len(arrays[0])
    start = _least_squares(small)
    source = np.where(np.arange(len(start)) % 3 == 1, 1, np.arange(len(start)))
    free, spread = np.unique(source, return_inverse=True)

    def density(points: np.ndarray) -> Evaluated:
        return _collapsed(points[:, spread], _residuals(small, points[:, spread]), n)

    return _importance(density, start[free], draws, 30)


def shrinkage(draws: int) -> Reference:
    y, xs = arrays = problems.tuna()
    small, (n, m), x = _compressed(arrays), y.shape, np.array(xs)

    def density(beta: np.ndarray) -> Evaluated:
        own = beta.reshape(-1, m, 3)
        level = (np.sum(own * x.mean(1), 2) - y.mean(0)) / 10
        rate = 1 / 10 + (level**2 + np.sum((own * x.std(1)) ** 2, 2)) / y.var(0) / 2
        # Each λ, gamma(1, scale 10) beforehand, is gamma(1 + 3 / 2, rate) given its coefficients.
        value, rest = _collapsed(beta, _residuals(small, beta), n, -2.5 * np.log(rate).sum(1))
        return value, lambda rng: [*rest(rng), rng.gamma(2.5, 1 / rate)]

    return _importance(density, _least_squares(small), draws, 30)


def student(draws: int) -> Reference:
    arrays = problems.heavy_errors()
    n, m = arrays[0].shape

    def density(points: np.ndarray) -> Evaluated:
        beta, entries, eta = np.split(points, [6, 12], axis=1)
        (omega, log_prior), df = _covariance(entries, m), 1 + np.exp(eta[:, 0])
        squares, log_determinant = _distances(_residuals(arrays, beta), omega)
        constant = special.gammaln((df + m) / 2) - special.gammaln(df / 2) - m / 2 * np.log(df)
        value = n * (constant - log_determinant / 2)
        value -= (df + m) / 2 * np.log1p(squares / df[:, None]).sum(1)
        value += log_prior + 2 * eta[:, 0] - 0.1 * (df - 1)
        return value, lambda rng: [beta, _upper(omega), df[:, None]]

    return _importance(density, np.append(_least_squares(arrays), np.zeros(7)), draws, 10)


def var(draws: int) -> Reference:
    arrays = problems.dependent_errors("VAR")
    n, m = arrays[0].shape

    def density(points: np.ndarray) -> Evaluated:
        beta, entries, flat = np.split(points, [6, 12], axis=1)
        (omega, log_prior), phi = _covariance(entries, m), flat.reshape(-1, m, m)
        stable = np.abs(np.linalg.eigvals(phi)).max(1) < 1
        phi, errors = phi * stable[:, None, None], _residuals(arrays, beta)
        lyapunov = np.eye(m * m) - np.einsum("dik,djl->dijkl", phi, phi).reshape(-1, m * m, m * m)
        stationary = np.linalg.solve(lyapunov, omega.reshape(-1, m * m, 1)).reshape(-1, m, m)
        first = _distances(errors[:, :1], stationary)
        later = _distances(errors[:, 1:] - errors[:, :-1] @ phi.mT, omega)
        value = log_prior - (first[0][:, 0] + first[1] + later[0].sum(1) + (n - 1) * later[1]) / 2
        return np.where(stable, value, -np.inf), lambda rng: [beta, _upper(omega), flat]

    return _importance(density, np.append(_least_squares(arrays), np.zeros(15)), draws, 10)


def vma(draws: int) -> Reference:
    arrays = problems.dependent_errors("VMA")
    n, m = arrays[0].shape

    def density(points: np.ndarray) -> Evaluated:
        beta, flat = np.split(points, [6], axis=1)
        theta, errors = flat.reshape(-1, m, m), _residuals(arrays, beta)
        invertible = np.abs(np.linalg.eigvals(theta)).max(1) < 1
        theta = theta * invertible[:, None, None]
        for t in range(1, n):
            errors[:, t] -= np.einsum("dij,dj->di", theta, errors[:, t - 1])
        return _collapsed(beta, errors, n, np.where(invertible, 0, -np.inf), flat)

    return _importance(density, np.append(_least_squares(arrays), np.zeros(9)), draws, 10)


def klein(draws: int) -> Reference:
    data = datasets.load("klein").dropna().assign(one=1.0)
    terms = ("corpProf corpProfLag wages", "corpProf corpProfLag capitalLag", "gnp gnpLag trend")
    xs = [data[["one", *each.split()]].to_numpy(float) for each in terms]
    arrays, n = (data[["consump", "invest", "privWage"]].to_numpy(float), xs), len(data)

    def density(beta: np.ndarray) -> Evaluated:
        # The Jacobian of the errors in the three responses, with the identities substituted.
        profits, wages, gnp = beta[:, 1] + beta[:, 5], beta[:, 3], beta[:, 9]
        determinant = 1 - profits * (1 - gnp) - wages * gnp
        df = n + problems.KLEIN_POWER - 4
        return _collapsed(beta, _residuals(arrays, beta), df, n * np.log(np.abs(determinant)))

    return _importance(density, _least_squares(arrays), 2 * draws, 3)


def fulton(draws: int) -> Reference:
    data, prior = datasets.load("fulton").assign(one=1.0), problems.FULTON_PRIOR
    y, *xs = (
        data[names.split()].to_numpy(float)
        for names in ("lquan lprice", "one lprice", "one stormy mixed")
    )
    small, df = _compressed((y, xs)), len(y) + prior["df"]

    def density(beta: np.ndarray) -> Evaluated:
        log_prior = -np.sum((beta / prior["sd"]) ** 2, 1) / 2
        return _collapsed(beta, _residuals(small, beta), df, log_prior, scale=prior["scale"])

    return _importance(density, _least_squares(small), 2 * draws, 3)


def tvp(draws: int) -> Reference:
    """The variances by their Kalman likelihood, and the last state from the filter."""
    y, (x,) = arrays = problems.drifting_level()
    n, spread = len(y), 2.5 * y.std()
    rough = np.mean(np.diff(y[:, 0] - x @ _least_squares(arrays)) ** 2) / 2
    reach = spread**2 / (x**2).sum(0)  # the variances of the half-normal priors

    def density(points: np.ndarray) -> Evaluated:
        # Logs of variances. Beyond the cap the filter loses its digits, and the density is nil.
        variances = np.exp(points.clip([-10, -np.inf, -np.inf], 10))
        omega, drift = variances[:, 0], variances[:, 1:]
        value = points @ [-1.5, 0.5, 0.5] - rough / omega / 2 - (drift / reach).sum(1) / 2
        state = np.array([[y.mean()], [0.0]])
        covariance = n * spread**2 * np.linalg.inv(x.T @ x)[..., None]
        shock = np.eye(2)[..., None] * drift.T
        for row, response in zip(x, y[:, 0], strict=True):
            covariance = covariance + shock
            gain = row @ covariance
            variance, surprise = row @ gain + omega, response - row @ state
            value -= (np.log(variance) + surprise**2 / variance) / 2
            state = state + gain * surprise / variance
            covariance = covariance - gain * gain[:, None] / variance

        def parameters(rng: np.random.Generator) -> list[np.ndarray]:
            noise = np.linalg.cholesky(covariance.T) @ rng.normal(size=(len(points), 2, 1))
            return [state.T + noise[..., 0], omega[:, None], drift]

        return value, parameters

    return _importance(density, np.array([0.0, -4, -4]), draws, 5)


def hierarchical(variant: str, draws: int) -> Reference:
    """Gibbs chains: β with the upper stages integrated out, those stages, their scales, and Ω.

    An inverse Wishart(df, S) covariance of one normal k-vector amounts to S times an inverse
    gamma((df - k + 1) / 2, 1 / 2).
    """
    y, xs = arrays = problems.similar_equations()
    (n, m), p, chains, burn_in = y.shape, xs[0].shape[1], 20, 50
    rng, k, wishart = np.random.default_rng(_SEED), m * p, variant == "Wishart"
    x, owner = np.hstack(xs), np.repeat(range(m), p)
    gram, cross, shared = x.T @ x, x.T @ y, np.kron(np.ones((m, m)), np.eye(p))
    tau2, b1 = np.ones((chains, 1)), np.full((chains, 1), 5.0 if wishart else 1e6)
    m0, inverse, kept = 100.0 * wishart, np.tile(np.eye(m), (chains, 1, 1)), []

    def normal(precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return (shift + np.sqrt(precision) * rng.normal(size=shift.shape)) / precision

    def scale(deviations: np.ndarray) -> np.ndarray:
        # All three scales of these priors happen to be inverse gamma(6 / 2, 1 / 2).
        return (1 + (deviations**2).sum(1, keepdims=True)) / rng.chisquare(
            6 + deviations.shape[1], (chains, 1)
        )

    for _ in range(burn_in + draws // 4 // chains):
        precision = (np.eye(k) - shared / (m + tau2 / (b1 + m0))[..., None]) / tau2[..., None]
        roots = np.linalg.cholesky(precision + inverse[:, owner][:, :, owner] * gram)
        shifts = (inverse[:, owner] * cross).sum(2) + (roots @ rng.normal(size=(chains, k, 1)))[
            ..., 0
        ]
        beta = np.array(
            [linalg.lapack.dpotrs(*pair, 1)[0] for pair in zip(roots, shifts, strict=True)]
        )
        beta0 = normal(m / tau2 + 1 / (b1 + m0), beta.reshape(-1, m, p).sum(1) / tau2)
        last = tau2 = scale(beta - np.tile(beta0, m))
        if wishart:
            last = mu = normal(1 / b1 + 1 / m0, beta0 / b1)
            b1 = 5 * scale((beta0 - mu) / np.sqrt(5))
        errors = _residuals(arrays, beta)
        omega = _inverse_wishart(rng, n + 7, errors.mT @ errors + 5 * np.eye(m))
        inverse = np.linalg.inv(omega)
        kept.append(np.hstack([beta, _upper(omega), beta0, last]))
    return Reference(np.stack(kept[burn_in:], 1).reshape(-1, kept[0].shape[1]), chains=chains)
