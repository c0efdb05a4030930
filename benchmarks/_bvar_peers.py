"""Time one package's Bayesian VAR: `python _bvar_peers.py JOB RESULT`, both .npz files.

It imports nothing of jaxsur's, so it runs in an environment of the peers' own.
"""

import re
import sys
import time
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_FIRST_DRAWS, _MOST_BYTES = 100, 5e8
Draws = dict[str, np.ndarray]


def _bvar(data: pd.DataFrame, job: Mapping[str, Any]) -> Callable[[int], Draws]:
    """Independent draws given the hyperparameters, which are set to their mode if free."""
    import bvar

    free = str(job["learned"]) == "all"
    prior = bvar.NaturalConjugate(soc=free, sur=free)
    # Its variances lack impulso's correction for degrees of freedom. This undoes that for the
    # slopes, and leaves a difference in Ω of under a part in 10,000.
    tightness = job["tightness"] * np.sqrt((len(data) - 3) / (len(data) - 1))
    prior.set_priors(c1=float(tightness), lambda_constant=1e7)
    model = bvar.BVAR(int(job["lags"]), prior, False, "ml" if free else "none", random_state=0)
    if free:
        model.optimise_hyperparameters(data)

    def sample(draws: int) -> Draws:
        model.sample(data, N_draws=draws, progressbar=False)
        m = data.shape[1]
        root = np.sqrt(model.sigma[:, :: m + 1])[..., None]
        return {"slopes": model.beta.reshape(draws, m, -1)[..., 1:], "root": root}

    return sample


def _impulso(data: pd.DataFrame, job: Mapping[str, Any]) -> Callable[[int], Draws]:
    """A random-walk Metropolis chain for the tightness if it is free, and exact draws given it."""
    import impulso

    free = str(job["learned"]) == "tightness"
    prior = impulso.NIWPrior(tightness=float(job["tightness"]), select=free)

    def sample(draws: int) -> Draws:
        # It starts at the mode with a good step, so a tenth of its default tuning is enough.
        model = impulso.ConjugateVAR(
            lags=int(job["lags"]), prior=prior, draws=draws, tune=100, seed=0
        )
        found = model.fit(impulso.VARData.from_df(data, endog=list(data))).idata.posterior
        learned = {"tightness": found["lambda_"].values[0]} if free else {}
        return {"slopes": found["B"].values[0], "root": found["L"].values[0]} | learned

    return sample


def _peak_bytes() -> float:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else np.nan


def main(source: str, target: str) -> None:
    job = dict(np.load(source))
    package, series = str(job["package"]), job["series"]
    months = pd.date_range("1960", periods=len(series), freq="ME")
    data = pd.DataFrame(series, months).add_prefix("y")
    import_module(package)
    start = time.perf_counter()
    sample = {"bvar": _bvar, "impulso": _impulso}[package](data, job)
    preparing = time.perf_counter() - start

    def timed(draws: int) -> tuple[float, Draws]:
        start = time.perf_counter()
        found = sample(draws)
        return time.perf_counter() - start, found

    cold, found = timed(draws := _FIRST_DRAWS)
    seconds, most = cold, int(_MOST_BYTES / found["slopes"][0].nbytes)
    # A run this short would overstate a peer's fixed costs, so they are measured and left out.
    fixed = timed(1)[0]
    wanted = max(float(job["seconds"]), 4 * fixed)
    while True:
        draws = min(most, int(draws * np.clip(wanted / seconds, 1, 20)))
        del found
        seconds, found = timed(draws)
        if draws == most or seconds > 0.6 * wanted:
            break
    figures = {"cold": preparing + cold, "seconds": seconds - fixed, "peak": _peak_bytes()}
    own, variances = np.diagonal(found.pop("slopes"), 0, 1, 2), (found.pop("root") ** 2).sum(-1)
    np.savez(target, own=own, variances=variances, **found, **figures)


if __name__ == "__main__":
    main(*sys.argv[1:])
