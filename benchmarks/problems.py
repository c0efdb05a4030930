"""What the benchmarks fit: data, as the arguments of `from_arrays`, and models."""

from collections.abc import Callable
from functools import partial

import numpy as np

import jaxsur
from jaxsur import datasets, noise, priors

Arrays = tuple[np.ndarray, list[np.ndarray]]


def ando_zellner() -> Arrays:
    """The simulation design of Ando and Zellner (2010)."""
    rng = np.random.default_rng(0)
    xs = list(rng.uniform(-1, 1, (2, 100, 2)))
    errors = rng.multivariate_normal([0, 0], [[0.1, -0.05], [-0.05, 0.2]], 100)
    return np.column_stack([xs[0] @ [3, -2], xs[1] @ [2, 1]]) + errors, xs


def grunfeld() -> Arrays:
    data = datasets.load("grunfeld").assign(one=1.0)
    firms = [rows.sort_values("year") for _, rows in data.groupby("firm", sort=False)]
    xs = [rows[["one", "value", "capital"]].to_numpy(float) for rows in firms]
    return np.column_stack([rows["invest"] for rows in firms]), xs


def tuna() -> Arrays:
    """Log units on log price and display, for seven brands."""
    data = datasets.load("tuna").assign(one=1.0)
    brands = range(1, 8)
    xs = [data[["one", f"LPRICE{j}", f"NSALE{j}"]].to_numpy(float) for j in brands]
    return np.log(data[[f"MOVE{j}" for j in brands]].to_numpy(float)), xs


def simulated(equations: int, regressors: int, rows: int) -> Arrays:
    """Independent normal regressors, and errors whose correlations are all 0.5."""
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(rows, regressors)) for _ in range(equations)]
    y = np.empty((rows, equations))
    common = rng.normal(size=rows)
    for j, x in enumerate(xs):
        y[:, j] = x @ rng.normal(size=regressors) + (common + rng.normal(size=rows)) / np.sqrt(2)
    return y, xs


SUR_PROBLEMS: dict[str, Callable[[], Arrays]] = {
    "simulated m=2": ando_zellner,
    "Grunfeld": grunfeld,
    "tuna": tuna,
    "simulated m=10": partial(simulated, 10, 10, 500),
    "simulated m=20": partial(simulated, 20, 10, 500),
}


HIERARCHICAL_PRIORS = {
    "tau2": priors.Hierarchical(tau2=(6, 1), B1=1e6, mu0=0, df=7, scale=5),
    "Wishart": priors.Hierarchical(B0=1, B0_df=45, B1=5, B1_df=13, mu0=0, M0=100, df=7, scale=5),
}
KLEIN_POWER = 13
FULTON_PRIOR = {"sd": 10.0, "df": 3.0, "scale": 0.3}


def similar_equations() -> Arrays:
    """Five equations of eight similar coefficients on 28 rows: Chib and Greenberg's shape."""
    rng = np.random.default_rng(0)
    xs = [np.column_stack([np.ones(28), 2 * rng.normal(size=(28, 7))]) for _ in range(5)]
    common = rng.normal(size=8) / 2
    errors = rng.multivariate_normal(np.zeros(5), 1.2 + 2.8 * np.eye(5), 28)
    return np.column_stack([x @ (common + rng.normal(size=8) / 5) for x in xs]) + errors, xs


def dependent_errors(kind: str, n: int = 100) -> Arrays:
    """Three equations whose errors are a "VAR" or a "VMA" of order one."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(n + 50, 3)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    errors, matrix = shocks.copy(), 0.4 * np.eye(3) + 0.1 * np.eye(3, k=1)
    for t in range(1, len(errors)):
        errors[t] += matrix @ (errors if kind == "VAR" else shocks)[t - 1]
    xs = [np.column_stack([np.ones(n), rng.normal(size=n)]) for _ in range(3)]
    return np.column_stack([x.sum(1) for x in xs]) + errors[50:], xs


def heavy_errors() -> Arrays:
    """Three equations on 100 rows, whose errors are t with five degrees of freedom."""
    rng = np.random.default_rng(0)
    errors = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 100)
    errors /= np.sqrt(rng.chisquare(5, (100, 1)) / 5)
    xs = [np.column_stack([np.ones(100), rng.normal(size=100)]) for _ in range(3)]
    return np.column_stack([x.sum(1) for x in xs]) + errors, xs


def drifting_level(n: int = 100) -> Arrays:
    """One equation, whose intercept drifts and whose slope does not."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    level, slopes = rng.normal(size=n).cumsum() / np.sqrt(n), rng.normal(size=2) / 2
    return (level + x @ slopes + rng.normal(size=n))[:, None], [x]


def plain(problem: str) -> jaxsur.SUR:
    return jaxsur.SUR.from_arrays(*SUR_PROBLEMS[problem]())


def shrinkage(problem: str) -> jaxsur.SUR:
    return jaxsur.SUR.from_arrays(*SUR_PROBLEMS[problem](), prior=priors.Shrinkage())


def common_slope(problem: str) -> jaxsur.SUR:
    """All equations have one coefficient on x1."""
    y, xs = SUR_PROBLEMS[problem]()
    equal = [f"y{j - 1}[x1] = y{j}[x1]" for j in range(1, len(xs))]
    return jaxsur.SUR.from_arrays(y, xs, restrictions=equal)


def hierarchical(variant: str) -> jaxsur.SUR:
    return jaxsur.SUR.from_arrays(*similar_equations(), prior=HIERARCHICAL_PRIORS[variant])


def student() -> jaxsur.SUR:
    return jaxsur.SUR.from_arrays(*heavy_errors(), noise=noise.StudentT())


def serial(kind: str, n: int = 100) -> jaxsur.SUR:
    return jaxsur.SUR.from_arrays(*dependent_errors(kind, n), noise=getattr(noise, kind)(1))


def tvp(n: int = 100) -> jaxsur.TVP:
    return jaxsur.TVP.from_arrays(*drifting_level(n))


def klein() -> jaxsur.SEM:
    return jaxsur.SEM(
        {
            "consump": "consump ~ corpProf + corpProfLag + wages",
            "invest": "invest ~ corpProf + corpProfLag + capitalLag",
            "privWage": "privWage ~ gnp + gnpLag + trend",
        },
        datasets.load("klein").dropna(),
        identities=[
            "gnp = consump + invest + govExp",
            "corpProf = gnp - taxes - privWage",
            "wages = privWage + govWage",
        ],
        prior=priors.Jeffreys(power=KLEIN_POWER),
    )


def fulton() -> jaxsur.SEM:
    prior = priors.Normal(**FULTON_PRIOR)  # type: ignore[arg-type]
    return jaxsur.SEM("lquan ~ [lprice ~ stormy + mixed]", datasets.load("fulton"), prior=prior)
