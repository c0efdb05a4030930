"""A fit's diagnostics in plain words."""

import math
from collections.abc import Iterator

from jaxsur.results.draws import Draws
from jaxsur.runtime.health import _ENOUGH_ESS, _R_HAT_LIMIT, PARETO_K_LIMIT

# A check's name, what it found, and whether that is a reason for doubt.
Check = tuple[str, str, bool]


def checks(fit: Draws) -> Iterator[Check]:
    """Stricter than the fit's own warnings, which excuse a run that is short on purpose."""
    found, by_name = fit.diagnostics, fit.parameter_diagnostics()
    yield _precision(fit, found["ess"])
    if "r_hat" in found:
        r_hat = found["r_hat"]
        if math.isnan(r_hat):
            yield "Convergence", "The chains are too short to tell whether they agree.", True
        else:
            apart = r_hat > _R_HAT_LIMIT
            text = (
                f"The chains {'disagree, so run them for longer' if apart else 'agree'}: the "
                f"largest R-hat is {r_hat:.3f}, for {by_name['r_hat'].idxmax()}. It is 1 when "
                f"every chain gives the same answer, and above {_R_HAT_LIMIT} is too high."
            )
            yield "Convergence", text, apart
    else:
        yield "Convergence", "The draws are independent, so no chain has to converge.", False
        if not fit._equal_weights:
            yield "Weights", _weights(found), False
    if "divergences" in found:
        text = (
            f"{found['divergences']:,.0f} of the sampler's steps failed. "
            "Any at all mean that part of the posterior may be missed."
        )
        yield "Divergences", text, found["divergences"] > 0
    if "acceptance" in found:
        yield "Acceptance", f"{found['acceptance']:.0%} of proposals were accepted.", False


def _precision(fit: Draws, ess: float) -> Check:
    if not ess > 0:
        return "Precision", "The draws are too few to tell how precise the estimates are.", True
    few = ess < _ENOUGH_ESS
    text = (
        f"For the least precise parameter, the {fit._made:,} draws are worth {ess:,.0f} "
        "independent ones (the effective sample size). "
    )
    if few:
        return "Precision", text + f"Under {_ENOUGH_ESS} is too few: ask for more draws.", True
    text += (
        f"With another seed, a mean would typically be off by up to {ess**-0.5:.1%} of its "
        "posterior standard deviation; the ends of intervals move more."
    )
    return "Precision", text, False


def _weights(found: dict[str, float]) -> str:
    k = found.get("pareto_k", math.nan)
    text = "Each draw has a weight that corrects it to the exact posterior. "
    if math.isnan(k):
        return text + "There are too few to tell whether a handful dominate."
    if k == -math.inf:
        return text + "The largest weights are equal, so no draw dominates."
    if k <= PARETO_K_LIMIT:
        return (
            text + f"No handful dominates: Pareto k is {k:.2f}, and up to {PARETO_K_LIMIT} is safe."
        )
    text += f"Pareto k is {k:.2f}, above the safe {PARETO_K_LIMIT}"
    # The fit warns on the same rule: a weights' CV of 1 is an effective size of half the draws.
    if found["weight_cv"] <= 1:
        return text + ", but the weights are so nearly equal that this does no harm."
    return text + ", so a handful of draws may decide the results."
