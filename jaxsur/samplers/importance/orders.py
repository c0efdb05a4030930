"""The order of integration: whether the proposal draws the coefficients or the errors' part."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.shared_regressors import Reduced, each_integrated_out
from jaxsur.posterior.system import Posterior
from jaxsur.posterior.target import Located, locate_all
from jaxsur.runtime.batches import grouped
from jaxsur.runtime.weights import effective_size
from jaxsur.samplers.auto import Importance
from jaxsur.samplers.importance import autoregression_first, coefficients_first, covariance_first
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.importance.padding import padded

MOST_COEFFICIENTS = 48  # with more, drawing Ω first costs too much even as a last resort
_FEW_COEFFICIENTS = 24
_FEW_ROWS = 0.1  # coefficients for each degree of freedom, below which a t does well
_TRIED = 256
_UNEVEN = 0.75  # the weights' effective sample size, as a share of those draws


def samplers(target: Posterior | Reduced) -> tuple[Importance, ...]:
    """The order that is likely to do better, and the other in case its weights are poor.

    Both integrate out the regressors that all equations share.
    """
    return Importance(_likelier, target), Importance(_other, target)


def _own(target: Posterior | Reduced) -> Posterior:
    return target.own if isinstance(target, Reduced) else target


def _likelier(targets: Sequence[Any]) -> list[Scheme | None]:
    return _schemes(targets, likelier=True)


def _other(targets: Sequence[Any]) -> list[Scheme | None]:
    return _schemes(targets, likelier=False)


def _schemes(wholes: Sequence[Posterior | Reduced], likelier: bool) -> list[Scheme | None]:
    pairs = zip(each_integrated_out(wholes), wholes, strict=True)
    targets = [reduced or whole for reduced, whole in pairs]
    schemes: list[Scheme | None] = [None] * len(targets)
    for group in grouped(len(_own(target).units.centre) for target in targets):
        owns = [_own(targets[i]) for i in group]
        if likelier or _has_both_orders(owns[0]):
            for i, located in zip(group, locate_all(owns), strict=True):
                if located is not None:
                    schemes[i] = _scheme(located, targets[i], likelier)
    return schemes


def _has_both_orders(own: Posterior) -> bool:
    conditional = covariance_first.applies(own) or autoregression_first.applies(own)
    return conditional and 0 < len(own.units.centre) <= MOST_COEFFICIENTS


def _scheme(located: Located, target: Posterior | Reduced, likelier: bool) -> Scheme | None:
    far, serial = _is_far_from_a_t(located), autoregression_first.applies(_own(target))
    if serial and far and not likelier:
        return None  # the poor weights came from mass near a unit root, which a t on δ would miss
    if far != likelier:
        return coefficients_first.first_scheme(located, target)._replace(pad=padded)
    if serial:
        return autoregression_first.scheme(located) if len(located.modes) == 1 else None
    try:
        mode = _deltas(located, located.centre)
        scheme = covariance_first.scheme(_own(target), target.units, mode)
    except np.linalg.LinAlgError:
        return None
    return scheme._replace(may_miss_modes=len(located.modes) > 1, pad=padded)


def _deltas(located: Located, points: np.ndarray) -> np.ndarray:
    """δ at points (..., k), which are an affine function of it under no inequalities."""
    coordinates = located.target.coordinates
    return points if coordinates is None else coordinates.offset + points @ coordinates.loose.T


def _is_far_from_a_t(located: Located) -> bool:
    """Whether a t at the only mode gives uneven weights. A trial in NumPy compiles nothing."""
    posterior, k = located.target.posterior, len(located.centre)
    errors, prior = posterior.errors, posterior.prior
    if autoregression_first.applies(posterior):
        few = 0 < k - len(errors.guess) <= _FEW_COEFFICIENTS
        return few and len(located.modes) == 1 and _FEW_ROWS * errors.tail < k
    if not (covariance_first.applies(posterior) and isinstance(prior, GaussianPrior)):
        return False
    if len(located.modes) > 1 or not _FEW_ROWS * errors.tail < k <= _FEW_COEFFICIENTS:
        return False
    assert isinstance(errors, NormalErrors)
    rng, df = np.random.default_rng(0), max(errors.tail, 3.0)
    white = rng.normal(size=(_TRIED, k)) * np.sqrt(df / rng.chisquare(df, (_TRIED, 1)))
    deltas = _deltas(located, located.centre + white @ located.root.T)
    log_target = errors.height(deltas) + prior.height(deltas)
    log_weights = log_target + (df + k) / 2 * np.log1p(np.vecdot(white, white) / df)
    return bool(effective_size(log_weights) < _UNEVEN * _TRIED)
