"""The automatic choice between direct Monte Carlo and Gibbs sampling."""

from jaxsur.samplers import dmc, gibbs
from jaxsur.samplers.driver import Run
from jaxsur.samplers.health import PARETO_K_LIMIT, weight_problem
from jaxsur.samplers.posterior import Posterior
from jaxsur.samplers.sample import Sample

# Below this share of effective draws, the default 10,000 leave fewer than a Gibbs run's.
_LEAST_SHARE = 0.1


def automatic(posterior: Posterior, run: Run) -> tuple[Sample, str, str]:
    """The draws, the method that made them, and why it was chosen."""
    calibration = dmc.calibrate(posterior, run)
    share, k = calibration.share, calibration.health.pareto_k
    reason = f"a pilot run's importance weights had an ESS of {share:.0%} of its draws"
    if share >= _LEAST_SHARE and k > PARETO_K_LIMIT and share < 0.5:
        reason = f"a pilot run's importance weights had a heavy tail (Pareto k = {k:.2f})"
    elif share >= _LEAST_SHARE:
        sample = dmc.sample(posterior, calibration.proposal, run)
        if weight_problem(sample.log_weights) is None:
            return sample, "dmc", reason
        del sample
        reason = "the importance weights of a full run of dmc were degenerate"
    return gibbs.sample(posterior, run), "gibbs", reason
