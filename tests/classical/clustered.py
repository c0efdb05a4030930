"""A table with clusters, heteroskedasticity, endogenous regressors and their instruments."""

import numpy as np
import pandas as pd


def table(seed=0, n=400, clusters=50, strength=1.0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.append(np.arange(clusters), rng.integers(clusters, size=n - clusters)))

    def shock():
        return rng.normal(size=n) + 0.7 * rng.normal(size=clusters)[g]

    d = pd.DataFrame({name: shock() for name in ("x", "v", "z1", "z2", "z3")})
    u, e = shock() * np.exp(0.4 * d.x), shock()
    d["p"] = strength * (d.z1 + 0.5 * d.z2 - 0.3 * d.z3) + 0.4 * d.x + 0.6 * u + shock()
    d["q"] = d.z2 + d.z3 + 0.5 * e + shock()
    d["a"] = 1 + 0.5 * d.p + d.x + u
    d["b"] = 2 - 0.3 * d.p + d.x - d.v + 0.5 * u + e
    return d.assign(g=g, year=rng.integers(6, size=n), w=rng.uniform(0.5, 2, n), one=1.0)


DATA = table()
