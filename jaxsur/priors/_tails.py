"""What each prior contributes to the tails of a posterior, and to those of its own draws."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from jaxsur.priors._base import Prior
from jaxsur.priors._default import Weak
from jaxsur.priors._drifting import Drifting
from jaxsur.priors._hierarchical import Hierarchical
from jaxsur.priors._minnesota import Minnesota
from jaxsur.priors._selection import SpikeSlab
from jaxsur.priors._shrinkage import Shrinkage
from jaxsur.priors._values import over_labels


class PriorTails(NamedTuple):
    df: float  # of the inverse Wishart on Ω; zero for Jeffreys's prior
    flat: np.ndarray | bool = False  # whether each coefficient's prior is improper
    coefficients: np.ndarray | float = np.inf  # if it is a t, its degrees of freedom
    hyperparameters: tuple[tuple[str, float], ...] = ()  # by key, their orders under the prior


@singledispatch
def prior_tails(prior: Prior, model: Any) -> PriorTails:
    """By default a coefficient's prior is either flat or has all its moments."""
    resolved = model._resolved
    return PriorTails(resolved.df, False if resolved.proper else resolved.flat)


@prior_tails.register
def _weak(prior: Weak, model: Any) -> PriorTails:
    return _spike_and_slab(SpikeSlab(), model)  # which has the same prior on Ω


@prior_tails.register
def _spike_and_slab(prior: SpikeSlab, model: Any) -> PriorTails:
    return PriorTails(prior._covariance(model._design)[0])


@prior_tails.register
def _drifting(prior: Drifting, model: Any) -> PriorTails:
    """A drift or deviation is a t if its variance is inverse gamma or inverse Wishart."""
    orders = {
        key: float(part.df) - (len(part.scale) - 1) * part.full
        for key, part in model._space.priors.items()
        if part.df is not None
    }
    df = orders.pop("omega") + len(model.labels) - 1
    return PriorTails(df, coefficients=min(orders.values(), default=np.inf))


@prior_tails.register
def _minnesota(prior: Minnesota, model: Any) -> PriorTails:
    """With Ω integrated out a coefficient is a t. Each dummy row adds a degree of freedom."""
    m = len(model.labels)
    df = m + 2.0 + m * (prior.sum_of_coefficients is not False) + (prior.unit_root is not False)
    return PriorTails(df, False, df - m + 1, (("volatility", 1.0),))


@prior_tails.register
def _shrinkage(prior: Shrinkage, model: Any) -> PriorTails:
    """A normal whose precision is gamma with shape a is a t with 2a degrees of freedom."""
    shapes = over_labels("lambda_shape", prior.lambda_shape, model.labels, "equations")
    return PriorTails(model._resolved.df, coefficients=2 * shapes[model._data.equations])


@prior_tails.register
def _hierarchical(prior: Hierarchical, model: Any) -> PriorTails:
    """Each stage whose covariance is unknown makes a t of everything below it."""
    stages = prior._stages(model._design, model._data)
    k, q = stages.a0.shape
    second = prior._tau2[0] if prior.B0_df is None else prior.B0_df - k + 1
    third = np.inf if prior.B1_df is None else prior.B1_df - q + 1
    coefficients = np.full(len(model.coefficient_names), np.inf)
    coefficients[stages.pooled] = min(second, third)
    hyperparameters = ("tau2", second / 2), ("beta0", third)
    return PriorTails(model._resolved.df, False, coefficients, hyperparameters)
