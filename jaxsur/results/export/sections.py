"""The tables that a report shows for each family of models."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.spec import lags

_PERIODS = 12
_WEAK_F = 10  # Staiger and Stock's (1997) rule of thumb


class Planned(NamedTuple):
    title: str
    caption: str
    source: str  # the call that gives the whole table
    build: Callable[[], pd.DataFrame]
    doubts: Callable[[pd.DataFrame], list[str]] = lambda _: []


def planned(fit: Any) -> Iterator[Planned]:
    table = fit._table_to_show()
    own = table.index.isin(fit.coefficient_names)
    drifts = hasattr(fit, "states")
    caption = (
        "The posterior mean and standard deviation (sd). The value lies between q2.5 and q97.5 "
        "with probability 95%, and q50 is the median. mcse is the simulation error of the mean, "
        "and ess the effective number of draws."
    )
    if "inclusion" in table:
        caption += " A coefficient counts as zero in the models that leave it out."
    if own.any():
        title = "Coefficients in the last period" if drifts else "Coefficients"
        coefficients = table[own].drop(columns="inclusion", errors="ignore")
        yield Planned(title, caption, "fit.summary()", lambda: coefficients)
    if hasattr(fit, "inclusion"):
        yield from _selection(fit)
    if hasattr(fit, "multipliers"):
        yield from _structure(fit)
    if drifts:
        yield Planned(
            "States",
            f"The drifting states given all the data, in up to {_PERIODS} evenly spaced periods. "
            "fit.states() has every period.",
            "fit.states()",
            lambda: _some_periods(fit.states()),
        )
    yield Planned(
        "Errors and other parameters",
        "omega is the covariance of the equations' errors, and corr their correlation."
        + (" drift is the variance of a state's change from period to period." if drifts else ""),
        "fit.summary()",
        lambda: table[~own].drop(columns="inclusion", errors="ignore"),
    )
    if "imputed" in fit._sample.values:
        caption = "The posterior of each response that was not observed."
        yield Planned("Missing responses", caption, "fit.imputed()", fit.imputed)


def _some_periods(states: pd.DataFrame) -> pd.DataFrame:
    count = states.index.get_level_values(1).nunique()
    periods = np.unique(np.linspace(0, len(states) // count - 1, _PERIODS).round().astype(int))
    return states.iloc[(count * periods + np.arange(count)[:, None]).ravel()].swaplevel()


def _selection(fit: Any) -> Iterator[Planned]:
    yield Planned(
        "Inclusion probabilities",
        "How probable it is that each coefficient belongs in the model, most probable first. "
        "gap is the largest difference between the chains' answers.",
        "fit.inclusion_table()",
        lambda: fit.inclusion_table()[["inclusion", "mcse", "gap"]].sort_values(
            "inclusion", ascending=False, kind="stable"
        ),
    )
    yield Planned(
        "Most probable models",
        "size counts the coefficients that were open to selection.",
        "fit.top_models()",
        fit.top_models,
    )


def _structure(fit: Any) -> Iterator[Planned]:
    yield Planned(
        "Identification",
        "An equation is over-identified if it excludes more variables than it needs to.",
        "print(model)",
        lambda: _identification(fit._model, fit._design.labels),
    )
    if next(fit._instrumented(), None) is not None:
        yield Planned(
            "Strength of the instruments",
            "How far the excluded variables move each endogenous regressor. A first-stage F, or "
            f"with several regressors a Cragg-Donald F, below about {_WEAK_F} is weak.",
            "fit.instrument_strength()",
            lambda: fit.instrument_strength()[
                ["instruments", "partial_r2", "first_stage_f", "cragg_donald"]
            ],
            _weak_instruments,
        )
    yield Planned(
        "Impact multipliers",
        "The effect of one more unit of each exogenous variable, within the same period.",
        "fit.multipliers().summary()",
        lambda: _effects(fit.multipliers()),
    )
    if lags.system_lags(fit._structure):
        yield Planned(
            "Stability",
            "In a stable system the effect of a shock dies out.",
            "fit.stability()",
            lambda: _stability(fit.stability()),
        )
        yield Planned(
            "Long-run multipliers",
            "The final effect of a lasting unit change, given that the system is stable. "
            "These need not have a mean, so only quantiles are shown.",
            'fit.multipliers("long-run").summary()',
            lambda: _effects(fit.multipliers("long-run"), moments=True).filter(regex="^q|^ess"),
        )


def _stability(stability: Any) -> pd.DataFrame:
    rows = {
        "the system is stable": (float(stability.probability), stability.probability.mcse),
        "its dominant root oscillates": tuple(stability.root.loc["oscillates", ["mean", "mcse"]]),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["probability", "mcse"])


def _effects(effects: Any, moments: bool = False) -> pd.DataFrame:
    table = effects.summary(moments=moments)
    slopes = table.index.get_level_values("cause") != "Intercept"
    return table[slopes] if slopes.any() else table


def _identification(model: Any, labels: tuple[str, ...]) -> pd.DataFrame:
    # The printed model ends with a line for each equation, which keeps one wording for both.
    statuses = [line.rpartition(": ")[2] for line in repr(model).split("\n")[-len(labels) :]]
    return pd.DataFrame({"status": statuses}, pd.Index(labels, name="equation"))


def _weak_instruments(strength: pd.DataFrame) -> list[str]:
    least = strength["cragg_donald"].groupby(level="equation", sort=False).min()
    weak = ", ".join(f"{label} (F = {f:.1f})" for label, f in least[least < _WEAK_F].items())
    text = (
        f"The instruments are weak in {weak}, by the rule of thumb of F below {_WEAK_F}. Those "
        "estimates may depend on the prior: try another, and prefer intervals to means."
    )
    return [text] if weak else []
