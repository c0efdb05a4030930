"""Hadfield et al. (2007): do blue tits owe their size and colour to their mother or their nest?

It takes one CSV, `BTdata` of the R package MCMCglmm, with the columns tarsus, back, sex, hatchdate,
dam and fosternest. Otherwise it runs on a simulated stand-in. The figures beside ours are those of
the multivariate vignette of brms 2.23, whose priors differ.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur

EQUATIONS = ["tarsus ~ sex + hatchdate", "back ~ sex + hatchdate"]
GROUPS = ["dam", "fosternest"]

_BRMS = pd.DataFrame.from_dict(
    {
        "sd_dam[tarsus]": (0.48, 0.05),
        "sd_dam[back]": (0.25, 0.07),
        "corr_dam[tarsus,back]": (-0.52, 0.21),
        "sd_fosternest[tarsus]": (0.26, 0.05),
        "sd_fosternest[back]": (0.35, 0.06),
        "corr_fosternest[tarsus,back]": (0.70, 0.20),
        "residual sd of tarsus": (0.76, np.nan),
        "residual sd of back": (0.90, np.nan),
        "tarsus[sex[T.Male]]": (0.77, 0.06),
    },
    "index",
    columns=["brms's mean", "brms's sd"],
)


def stand_in(seed: int = 0) -> pd.DataFrame:
    """828 chicks of 106 dams, half of each brood fostered in a paired nest, at brms's estimates."""
    rng, n, broods = np.random.default_rng(seed), 828, 106
    dam = np.sort(np.r_[:broods, rng.integers(broods, size=n - broods)])
    nest = dam ^ rng.integers(2, size=n)
    sex = rng.choice(["Fem", "Male", "UNK"], n, p=[0.45, 0.49, 0.06])

    def normal(first: float, second: float, correlation: float, size: int) -> np.ndarray:
        unit = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], size)
        return unit * [first, second]

    y = normal(0.48, 0.25, -0.52, broods)[dam] + normal(0.26, 0.35, 0.7, broods)[nest]
    y += normal(0.76, 0.9, 0, n) + np.outer(sex == "Male", [0.77, 0])
    columns = {"sex": sex, "hatchdate": rng.normal(size=broods)[dam], "dam": dam}
    return pd.DataFrame({"tarsus": y[:, 0], "back": y[:, 1], **columns, "fosternest": nest})


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if len(data) > 1:
        raise jaxsur.DataError(f"This study takes one CSV, not {len(data)}.")
    chicks = jaxsur.read_table(data[0]) if data else stand_in()
    source = data[0].name if data else "a simulation at brms's estimates, not the real data"
    yield "Data", f"{len(chicks)} chicks, from {source}."

    model = jaxsur.SUR(EQUATIONS, chicks, groups=GROUPS)
    fit = model.fit(4000 if quick else 40_000, seed=0, progress=False)
    table = fit.summary()
    yield "The posterior", table

    residual = fit.derive(
        lambda p: {f"residual sd of {y}": p[f"omega[{y},{y}]"] ** 0.5 for y in model.labels}
    )
    ours = pd.concat([table, residual])[["mean", "sd", "mcse"]]
    yield "Beside brms", ours.reindex(_BRMS.index).join(_BRMS)

    dams = fit.effects("dam").summary()
    yield "The effects of the first five dams", dams.head(10)
    if fit.warnings:
        yield "Warnings", "\n".join(fit.warnings)
