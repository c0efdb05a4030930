"""Ordinary models that are hard to sample, each from its default call in a new process."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Tables

_SEEDS = 5  # a chain's ESS depends on whether it meets a minor mode
_QUARTERS, _YEARS, _STATES = 4, 10, 51
_RETURN_TO_SCHOOLING = 0.08
_LARGEST_GAP = 4  # posterior standard deviations from the true return


def _dummies(quick: bool) -> Any:
    from linearmodels.datasets import wage_panel

    terms = "expersq + married + union + C(year) + C(nr)"
    men = wage_panel.load().head(400 if quick else None)
    return jaxsur.SUR([f"lwage ~ {terms}", f"hours ~ {terms}"], men)


def _drifting_autoregression(quick: bool) -> Any:
    from statsmodels.datasets import macrodata

    macro = macrodata.load_pandas().data
    series = (100 * np.log(macro[["realgdp", "cpi"]])).assign(tbilrate=macro["tbilrate"])
    names, orders = (["tbilrate"], [1]) if quick else (list(series), [1, 2])
    lags = " + ".join(f"lag({name}, {order})" for order in orders for name in names)
    return jaxsur.TVP([f"{name} ~ {lags}" for name in names], series)


def _pooled_states(quick: bool) -> Any:
    from linearmodels.datasets import munnell

    states = munnell.load().head(17 * 4 if quick else None)
    formula = "log(GSP) ~ log(P_CAP) + log(PC) + log(EMP) + UNEMP"
    prior = jaxsur.priors.Hierarchical(df=states["STATE"].nunique() + 2, scale=0.02**2)
    return jaxsur.SUR.from_panel(formula, states, entity="STATE", time="YR", prior=prior)


_MODELS = {
    "two equations with a dummy for each of 545 men": _dummies,
    "TVP, three series in levels with two lags": _drifting_autoregression,
    "Hierarchical, 48 states on 17 years": _pooled_states,
}


def _default_fit(build: Callable[[bool], Any], quick: bool) -> dict[str, Any]:
    """Call it `in_new_process`. The cold time includes building the model."""
    measure.forget_compilation_cache()
    warnings.simplefilter("ignore")  # the table counts those of the fits
    building, model = measure.timed(build, quick)
    cold = building + measure.timed(model.fit, seed=0, progress=False)[0]
    peak, runs = measure.peak_bytes(), []
    for seed in range(1, 2 if quick else _SEEDS + 1):
        seconds, fit = measure.timed(model.fit, seed=seed, progress=False)
        runs.append((seconds, fit.summary(levels=())["ess"].min(), bool(fit.warnings)))
    seconds, ess, warned = np.array(runs).T
    return {
        "sampler": fit.method,
        "cold s": cold,
        "seconds": np.median(seconds),
        "smallest ESS": np.median(ess),
        "in the worst run": ess.min(),
        "ESS/s": np.median(ess / seconds),
        "peak MB": peak / 1e6,
        "runs that warn": int(warned.sum()),
    }


def _comparison(quick: bool) -> dict[str, Any]:
    """Call it `in_new_process`. The market alone against Fama and French's three factors."""
    from linearmodels.datasets import french

    measure.forget_compilation_cache()
    warnings.simplefilter("ignore", jaxsur.SamplingWarning)  # a few extreme months have large k
    months = french.load().head(100 if quick else None)
    portfolios = list(months.loc[:, "NoDur" : "Manuf" if quick else None])
    months[portfolios] = months[portfolios].sub(months["RF"], axis=0)

    def fit(factors: str) -> Any:
        model = jaxsur.SUR([f"{each} ~ {factors}" for each in portfolios], months)
        return model.fit(seed=0, progress=False)

    def fits() -> dict[str, Any]:
        return {factors: fit(factors) for factors in ("MktRF", "MktRF + SMB + HML")}

    fitting, first = measure.timed(fits)
    return {
        "portfolios": len(portfolios),
        "months": len(months),
        "two cold fits, s": fitting,
        "cold s": measure.timed(jaxsur.compare, first)[0],
        "seconds": measure.timed(jaxsur.compare, fits())[0],
        "peak MB": measure.peak_bytes() / 1e6,
    }


def _census(rows: int) -> pd.DataFrame:
    """Simulated men, whose quarter of birth moves their schooling a little."""
    rng = np.random.default_rng(0)
    quarter, year, state = (rng.integers(size, size=rows) for size in (_QUARTERS, _YEARS, _STATES))
    ability, luck = rng.normal(size=(2, rows))
    by_state = rng.normal(0, 0.08, (_QUARTERS, _STATES))[quarter, state]
    schooling = 12 + 0.05 * quarter + by_state + 0.03 * year + 3 * ability
    wage = _RETURN_TO_SCHOOLING * schooling + rng.normal(0, 0.1, _STATES)[state]
    data = {"wage": wage + 0.2 * ability + 0.6 * luck, "schooling": schooling}
    data |= {f"year{k}": year == k for k in range(1, _YEARS)}
    data |= {f"state{k}": state == k for k in range(1, _STATES)}
    for q in range(1, _QUARTERS):
        data |= {f"z{q}_year{k}": (quarter == q) & (year == k) for k in range(_YEARS)}
        data |= {f"z{q}_state{k}": (quarter == q) & (state == k) for k in range(1, _STATES)}
    return pd.DataFrame(data, dtype=float)


def _many_instruments(estimator: str, rows: int) -> dict[str, Any]:
    """Call it `in_new_process`. Each time runs from the DataFrame to the estimates."""
    from linearmodels import IV2SLS

    measure.forget_compilation_cache()
    men = _census(rows)
    controls, instruments = (list(men.filter(regex=each)) for each in ("^(year|state)", "^z"))
    formula = f"wage ~ {' + '.join(controls)} + [schooling ~ {' + '.join(instruments)}]"

    def posterior() -> tuple[float, float, float]:
        table = jaxsur.SEM([formula], men).fit(seed=0, progress=False).summary(levels=())
        return *table.loc["wage[schooling]", ["mean", "sd"]], table["ess"].min()

    def ours() -> tuple[float, float, float]:
        table = jaxsur.SEM([formula], men).classical("2sls").summary()
        return *table.loc["wage[schooling]"].iloc[:2], np.nan

    def theirs() -> tuple[float, float, float]:
        columns = men[controls].assign(constant=1.0), men["schooling"], men[instruments]
        fit = IV2SLS(men["wage"], *columns).fit(cov_type="unadjusted")
        return fit.params["schooling"], fit.std_errors["schooling"], np.nan

    call = {"fit": posterior, "2SLS": ours, "linearmodels' 2SLS": theirs}[estimator]
    cold, peak = measure.timed(call)[0], measure.peak_bytes()
    seconds, (estimate, spread, ess) = measure.timed(call)
    times = {"estimator": estimator, "cold s": cold, "seconds": seconds, "peak MB": peak / 1e6}
    return times | {"estimate": estimate, "sd": spread, "smallest ESS": ess}


def run(quick: bool) -> Tables:
    apart = partial(measure.in_new_process, _default_fit)
    fits = [{"model": name} | apart(build, quick) for name, build in _MODELS.items()]
    yield "Default fits", pd.DataFrame(fits)
    yield "compare, by leave-one-out", pd.DataFrame([measure.in_new_process(_comparison, quick)])

    rows, estimators = 10_000 if quick else 330_000, ("fit", "2SLS", "linearmodels' 2SLS")
    table = pd.DataFrame([measure.in_new_process(_many_instruments, e, rows) for e in estimators])
    table["time / 2SLS's"] = table["seconds"] / table["seconds"].iloc[1:].min()
    yield f"Angrist and Krueger's design: {rows:,} rows, 60 controls and 180 instruments", table
    if abs(table["estimate"][0] - _RETURN_TO_SCHOOLING) > _LARGEST_GAP * table["sd"][0]:
        sys.exit("The posterior misses the true return to schooling, so the times are void.")
