"""A small model, and the options of `fit`, for each sampler that jaxsur has."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import systems
from oracles import simulate

from jaxsur import BVAR, SUR, TVP, SparseSUR, noise, priors


def _plain(kind=SUR, **options):
    return lambda: kind.from_arrays(*simulate(0, n=40, sizes=(3, 3)), **options)


def _imputing():
    y, xs = simulate(0, n=40, sizes=(3, 3))
    y[3, 0] = float("nan")
    return SUR.from_arrays(y, xs, missing="impute", prior=priors.Weak())


def _large():
    return SUR.from_arrays(*simulate(0, n=80, sizes=(30,) * 20), prior=priors.Weak())


def _grouped():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 3)), columns=["a", "b", "x"])
    data["g"], data["h"] = np.arange(80) % 10, np.arange(80) % 7
    return SUR(["a ~ x", "b ~ x"], data, groups=["g", "h"])


def _autoregression(**options):
    walks = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    return lambda: BVAR(["a", "b"], pd.DataFrame(walks, columns=["a", "b"]), lags=2, **options)


def _laplace(p):
    return -jnp.abs(p["y0[x1]"])


_FAMILIES = {
    "sur": (_plain(), "dmc dmc-recursive dmc-covariance hybrid gibbs nuts"),
    "bounded": (_plain(restrictions=["y0[x1] > 0", "y0[x2] = y1[x2]"]), "dmc gibbs"),
    "shrinkage": (_plain(prior=priors.Shrinkage()), "dmc gibbs"),
    "hierarchical": (_plain(prior=priors.Hierarchical()), "dmc gibbs"),
    "custom": (lambda: _plain(prior=priors.Custom(_laplace))(), "dmc gibbs"),
    "student": (_plain(noise=noise.StudentT()), "dmc gibbs"),
    "imputing": (_imputing, "dmc gibbs"),
    "var": (_plain(noise=noise.VAR(), prior=priors.Weak()), "dmc gibbs"),
    "vma": (_plain(noise=noise.VMA(), prior=priors.Weak()), "dmc gibbs"),
    "large": (_large, "gibbs"),
    "grouped": (_grouped, "dmc gibbs"),
    "bvar": (_autoregression(volatility=55, block_exogenous="a"), "dmc nuts"),
    "bvar-stationary": (
        _autoregression(stationary=True, restrictions=["a[lag(b, 1)] = 0", "b[lag(a, 2)] = 0"]),
        "dmc",
    ),
    "sem": (systems.kmenta, "dmc nuts"),
    "tvp": (lambda: TVP.from_arrays(*simulate(0, n=25, sizes=(2,))), "dmc gibbs nuts"),
    "sparse": (_plain(SparseSUR, always=["x0"]), "gibbs ando smith-kohn"),
}
SAMPLERS = {
    f"{family}-{method}": (build, {"method": method})
    for family, (build, methods) in _FAMILIES.items()
    for method in methods.split()
}
SAMPLERS["sem-student"] = (systems.kmenta, {"importance": "student"})
SAMPLERS["sem-prior"] = (systems.kmenta, {"importance": "prior"})
