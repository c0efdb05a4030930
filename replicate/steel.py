"""Steel (1991), Tables 3 and 4: Klein's model I by the hybrid method. It takes no files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur import priors

_EQUATIONS = [
    "consump ~ corpProf + corpProfLag + wages",
    "invest ~ corpProf + corpProfLag + capitalLag",
    "privWage ~ gnp + gnpLag + trend",
]
_IDENTITIES = [
    "gnp = consump + invest + govExp",
    "corpProf = gnp - taxes - privWage",
    "wages = privWage + govWage",
]
_UNIT = ("consump[corpProf]", "consump[wages]", "invest[corpProf]", "privWage[gnp]")
_BOUNDS = {"NI": [], "TR": [*(f"0 < {k} < 1" for k in _UNIT), "-1 < invest[capitalLag] < 0"]}
_TABLE_3 = {
    "NI": {
        "mean": [-0.18, 0.33, 0.86, 0.14, 0.62, -0.14, 0.39, 0.18, 0.19],
        "sd": [0.18, 0.14, 0.05, 0.16, 0.15, 0.03, 0.05, 0.04, 0.04],
        "skewness": [-1.4, np.nan, 0.76, -1.5, np.nan, -0.55, -0.67, np.nan, np.nan],
        "error %": [2.3, 0.86, 0.15, 2.5, 0.47, 0.46, 0.22, 0.37, 0.37],
    },
    "TR": {
        "mean": [0.05, 0.18, 0.83, 0.19, 0.58, -0.15, 0.38, 0.19, 0.20],
        "sd": [0.04, 0.07, 0.03, 0.10, 0.10, 0.03, 0.04, 0.03, 0.03],
        "skewness": [1.2, np.nan, 0.09, 0.10, np.nan, -0.22, -0.44, np.nan, np.nan],
        "error %": [1.4, 0.44, 0.07, 0.92, 0.26, 0.29, 0.17, 0.26, 0.24],
    },
}
_DRAWS = (5000, 10_000, 20_000, 50_000, 100_000)
_TABLE_4 = {
    "NI": [(1.036, 5.7), (1.052, 4.1), (1.030, 2.9), (1.041, 1.8), (1.046, 1.3)],
    "TR": [(0.8310, 4.6), (0.8441, 3.3), (0.8502, 2.4), (0.8518, 1.5), (0.8572, 1.1)],
}
_BOUND = 100 * 2 * 1.96  # the width of a 95% interval in standard errors, as a percentage


def _moments(fit: jaxsur.Fit) -> pd.DataFrame:
    table = fit.summary().loc[[k for k in fit.coefficient_names if "Intercept" not in k]]
    mean, sd = table["mean"], table["sd"]
    cubes = fit.derive(lambda p: {k: ((p[k] - mean[k]) / sd[k]) ** 3 for k in table.index})
    error = _BOUND * table["mcse"] / mean.abs()
    return pd.DataFrame({"mean": mean, "sd": sd, "skewness": cubes["mean"], "error %": error})


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    klein = jaxsur.datasets.load("klein").set_index("year").dropna()
    yield (
        "Data",
        "Klein's data for 1921-41. Steel's power of 12 on centred data is 13 with intercepts. "
        "His Table 3 does not come out of these standard data under his stated prior; his "
        "solved-out variables may be defined otherwise. Our bounds reject no draws.",
    )
    sizes, rows = _DRAWS[:2] if quick else _DRAWS, {}
    for name, bounds in _BOUNDS.items():
        prior = priors.Jeffreys(power=13)
        model = jaxsur.SEM(
            _EQUATIONS, klein, identities=_IDENTITIES, prior=prior, restrictions=bounds
        )
        fit = model.fit(sizes[-1], seed=0, method="hybrid", progress=False)
        ours = _moments(fit)
        his = pd.DataFrame(_TABLE_3[name], index=ours.index)
        table = pd.concat({"Steel": his, "ours": ours}, axis=1).swaplevel(axis=1)[list(ours)]
        table["treatment", "ours"] = model.hybrid_plan()["treatment"]
        yield f"Table 3, prior {name}", table
        weights = np.exp(fit.log_weights - fit.log_weights.max())
        for size, (variation, bound) in zip(sizes, _TABLE_4[name], strict=False):
            own = weights[:size].std() / weights[:size].mean()
            rows[name, size] = variation, own, bound, _BOUND * own / np.sqrt(size)
    columns = pd.MultiIndex.from_product([["variation", "error %"], ["Steel", "ours"]])
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), columns)
    yield "Table 4, the weights and the integrating constant", table.rename_axis(["prior", "draws"])
