"""The checks of a fit: one list, behind `fit.warnings`, the printed fit and the report.

`Draws._checks` yields those that fail, beginning with `of_draws`, and a family extends it. That
runs on every fit, so it must be cheap. `listed` adds what the other checks found, for the report.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.noise._base import Serial
from jaxsur.results.source import Source
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.parameters import Parameters, element_name
from jaxsur.runtime import convergence
from jaxsur.runtime.health import ENOUGH_ESS, PARETO_K_LIMIT, health_problem, weight_problem
from jaxsur.runtime.precision import STATISTIC

if TYPE_CHECKING:
    from jaxsur.results.draws import Draws

R_HAT_LIMIT = 1.05
_SHORT_RUN = 10 * ENOUGH_ESS  # fewer draws than this are few on purpose
_TOLERATED_INEFFICIENCY = 4
_MARGIN = 4  # the factor by which a rough ESS, or a rough R-hat² - 1, may flatter
_THINNED_DRAWS = 2048
_BLOCK = 16  # quantities whose thinned draws stay in the cache


class Check(NamedTuple):
    """What was checked, what was found, and whether that is a warning or only a note."""

    name: str
    finding: str
    warns: bool = True


def of_draws(fit: "Draws") -> Iterator[Check]:
    """The failed checks of the simulation. They need the draws alone, not the model."""
    sample = fit._sample
    yield from _of_weights(fit) if sample.chains is None else _of_chains(fit, sample.chains)
    if divergences := int(sample.statistics.get("divergences", 0)):
        yield Check(
            "Divergences",
            f"{divergences:,} of the transitions after warm-up diverged, so the draws may miss "
            "part of the posterior. Raise `warmup`, or compare with another method.",
        )
    if (error := sample.statistics.get(STATISTIC, 0)) ** 2 * fit._made > 1:
        yield Check(
            "Rounding",
            f"Rounding in float32 moves a draw by up to {error:.1g} posterior standard "
            "deviations, which may exceed the Monte Carlo errors. Use dtype='float64'.",
        )


def unit_root(model: Source, method: str) -> Iterator[Check]:
    """Importance weights can look healthy while they miss the funnel at a unit root."""
    serial = method == "dmc" and isinstance(model._noise, Serial)
    if serial and model._noise._may_have_unit_root(model._posterior.errors):
        yield Check(
            "Unit root",
            "The errors may be near a unit root, where importance sampling can miss the tails of "
            "the coefficients. Use method='gibbs'.",
        )


def uneven(ess: float, draws: int) -> bool:
    """Whether weights of this Kish ESS may leave some parameter with too small an ESS."""
    return draws >= _SHORT_RUN and ess < min(10 * ENOUGH_ESS, draws / _MARGIN)


def _of_weights(fit: "Draws") -> Iterator[Check]:
    health, totals = fit._health, fit._sample.totals
    assert health is not None
    if totals is None:
        problem = weight_problem(fit._sample.log_weights, health)
    else:
        problem = health_problem(health, totals.draws, totals.positive)
    if problem:
        yield Check("Weights", problem)
    elif uneven(health.ess, fit._made) and (ess := fit._moments["ess"]).min() < ENOUGH_ESS:
        yield Check(
            "Precision",
            f"The importance weights are uneven: {_smallest(ess)}, so the estimates are "
            "unreliable. Ask for more draws, or use method='gibbs' or 'nuts'.",
        )


def _smallest(ess: pd.Series) -> str:
    return f"the effective sample size is {ess.min():,.0f} for {ess.idxmin()}"


def _of_chains(fit: "Draws", chains: int) -> Iterator[Check]:
    """A rough R-hat and ESS of thinned draws pick the quantities that get the summary's own."""
    values, length = fit._sample.values, len(fit._sample.log_weights) // chains
    if length < convergence.SHORTEST_CHAIN:
        yield Check(
            "Convergence",
            f"The chains are too short ({counted(length, 'draw')} each) to tell whether they have "
            "converged. Ask for more draws or fewer chains.",
        )
        return
    half = length // 2
    kept = min(half, max(16, _THINNED_DRAWS // (2 * chains)))
    starts = (length * np.arange(chains)[:, None] + [0, length - half]).ravel()
    rows = np.add.outer(starts, np.arange(kept) * half // kept).ravel()
    thinned = {key: value.T[..., rows].T for key, value in values.items()}
    # Paths of states, indicators and imputed responses are checked too, though they have no names.
    named = Parameters(fit._blocks, thinned)
    unnamed = [key for key in values if not any(b.positions for b in fit._blocks if b.key == key)]
    elements = [(key, index) for key in unnamed for index in np.ndindex(values[key].shape[1:])]
    others = (thinned[key][:, *index] for key, index in elements)
    r_hat, ess = np.hstack([*_rough(named.values(), chains), *_rough(others, chains)])
    if np.isinf(ess).all():
        text = "The chains never moved from their starting point. Use another method."
        yield Check("Convergence", text)
        return

    effective = half / _TOLERATED_INEFFICIENCY
    limit, rough_limit = (
        _r_hat_limit(len(ess), chains, n) for n in (effective, min(effective, kept))
    )
    least = min(ENOUGH_ESS, chains * length / 10)
    nearness = np.maximum((r_hat**2 - 1) / (rough_limit**2 - 1), least / ess)  # 1 at a limit
    near = nearness > (1 if fit._made < _SHORT_RUN else 1 / _MARGIN)
    tables = []
    if fit._sample.totals is not None:  # whose ESS is that of all draws, not of those kept
        tables.append(fit._moments)
    elif near[: len(named)].any():
        chosen = [name for name, close in zip(named, near, strict=False) if close]
        tables.append(fit._moments_of(Parameters(fit._blocks, values).only(chosen)))
    if elements and nearness[len(named) :].max() > 1:
        key, index = elements[nearness[len(named) :].argmax()]
        worst = {element_name(fit._blocks, key, index): values[key][:, *index]}
        tables.append(statistics.tabulate(statistics.moments, worst, fit._layout))
    if not tables:
        return
    table = pd.concat(tables)
    end = (
        f"{_smallest(table['ess'])}, so the estimates are unreliable. Ask for more draws and a "
        "longer `warmup`, or use another method."
    )
    if table["r_hat"].max() > limit:
        largest = f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}"
        yield Check("Convergence", f"The chains have not converged: {largest}, and {end}")
    elif table["ess"].min() < min(ENOUGH_ESS, fit._made / 10):
        yield Check("Precision", f"The chains mix slowly: {end}")


def _rough(quantities: Iterable[np.ndarray], chains: int) -> Iterator[np.ndarray]:
    remaining = iter(quantities)
    while block := list(islice(remaining, _BLOCK)):
        yield convergence.rough_diagnostics(np.reshape(block, (len(block), 2 * chains, -1)))


def _r_hat_limit(quantities: int, chains: int, ess: float) -> float:
    """1.05, or what chance may give the worst quantity in half chains of this ESS each.

    The variance between them is a chi-square. Laurent and Massart's (2000) bound on it keeps the
    chance of any false alarm below 1 in 1,000, however many quantities there are.
    """
    rarity = math.log(2000 * quantities) / (2 * chains - 1)
    between = (1 + 2 * math.sqrt(rarity) + 2 * rarity) / ess
    return max(R_HAT_LIMIT, math.sqrt(1 + between))


def listed(fit: "Draws") -> list[Check]:
    """Every check: the warnings, which are exactly `fit.warnings`, and then the notes."""
    names = {check.finding: check.name for check in fit._checked}
    result = [Check(names.get(finding, "Warning"), finding) for finding in fit.warnings]
    failed = {check.name for check in result}
    result += [Check(name, note, False) for name, note in _notes(fit) if name not in failed]
    result += [check for check in fit._checked if not check.warns]
    return result + fit._misfits


def _notes(fit: "Draws") -> Iterator[tuple[str, str]]:
    table, counts = fit._moments, fit._sample.statistics
    yield "Precision", _precision_note(fit._made, table["ess"].min())
    if fit._health is None:
        yield "Convergence", _convergence_note(table["r_hat"])
    else:
        yield "Convergence", "The draws are independent, so no chain has to converge."
        if not fit._equal_weights:
            note = _tail_note(fit._health.pareto_k)
            yield "Weights", f"Each draw has a weight that corrects it to the posterior. {note}"
    if "divergences" in counts:
        yield (
            "Divergences",
            f"{counted(counts['divergences'], 'transition')} diverged after warm-up.",
        )
    if "acceptance" in counts:
        yield "Acceptance", f"{counts['acceptance']:.0%} of proposals were accepted."


def _precision_note(draws: int, ess: float) -> str:
    if not ess > 0:
        return "The draws are too few to tell how precise the estimates are."
    return (
        f"For the least precise parameter, the {counted(draws, 'draw is', 'draws are')} worth "
        f"{counted(ess, 'independent one')} (the effective sample size). With another seed, a mean "
        f"would typically be off by up to {ess**-0.5:.1%} of its posterior standard deviation; the "
        "ends of intervals move more."
    )


def _convergence_note(r_hat: pd.Series) -> str:
    if math.isnan(largest := r_hat.max()):
        return "The chains are too short to tell whether they agree."
    note = f"The largest R-hat is {largest:.3f}, for {r_hat.idxmax()}. It is 1 when chains agree"
    if largest <= R_HAT_LIMIT:
        return f"{note}, and above {R_HAT_LIMIT} is too high."
    return f"{note}. Chains this short can pass {R_HAT_LIMIT} by chance."


def _tail_note(k: float) -> str:
    if math.isnan(k):
        return "There are too few to tell whether a handful dominate."
    if k == -math.inf:
        return "The largest weights are equal, so no draw dominates."
    if k <= PARETO_K_LIMIT:
        return f"No handful dominates: Pareto k is {k:.2f}, and up to {PARETO_K_LIMIT} is safe."
    return f"Pareto k is {k:.2f}, above {PARETO_K_LIMIT}, but the weights are nearly equal."
