"""Direct Monte Carlo: the choice of what to draw first, and `auto`'s choice of whether to."""

from jaxsur.posterior.system import Posterior
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import PARETO_K_LIMIT, weight_problem
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance import coefficients_first, covariance_first
from jaxsur.samplers.importance.calibration import Calibration, calibrate
from jaxsur.samplers.mcmc import gibbs

# Below this share of effective draws, the default 10,000 leave fewer than a Gibbs run's.
_LEAST_SHARE = 0.1
_MOST_FOR_WISHART = 48  # coefficients


def calibrated(posterior: Posterior, run: Run) -> Calibration:
    """The t on the coefficients or, if its weights are poor and it does better, the Wishart."""
    first = calibrate(coefficients_first.scheme(posterior), run)
    small = len(posterior.units.centre) <= _MOST_FOR_WISHART
    if first.share > 2 * _LEAST_SHARE or not (small and covariance_first.applies(posterior)):
        return first
    second = calibrate(covariance_first.scheme(posterior), run)
    return second if second.share > first.share else first


def sample(posterior: Posterior, run: Run) -> Sample:
    return calibrated(posterior, run).scheme.sample(run)


def automatic(posterior: Posterior, run: Run) -> tuple[Sample, str, str]:
    """Draws by DMC if its weights are healthy, else by Gibbs; the method; and the reason."""
    if getattr(posterior.errors, "persistent", False):
        return gibbs.sample(posterior, run), "gibbs", "the errors may have a unit root"
    scheme, share, health = calibrated(posterior, run)
    reason = f"a pilot run's importance weights had an ESS of {share:.0%} of its draws"
    if _LEAST_SHARE <= share < 0.5 and health.pareto_k > PARETO_K_LIMIT:
        reason = f"a pilot run's weights had a heavy tail (Pareto k = {health.pareto_k:.2f})"
    elif share >= _LEAST_SHARE:
        result = scheme.sample(run)
        if weight_problem(result.log_weights, result.health) is None:
            return result, "dmc", reason
        del result
        reason = "the importance weights of a full run of dmc were degenerate"
    return gibbs.sample(posterior, run), "gibbs", reason
