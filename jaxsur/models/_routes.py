"""How `fit_many` samples each kind of model. It follows the choices of the model's own `fit`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsur.models.sem import SEM
from jaxsur.models.sparse import _SAMPLERS, SparseSUR
from jaxsur.models.sur import SUR
from jaxsur.models.tvp import _MOST_WEIGHTED, TVP
from jaxsur.posterior.errors.jacobian import Feedback
from jaxsur.priors import RecursiveConjugate
from jaxsur.runtime.many_chains import Chains
from jaxsur.samplers.importance import drifting, many_modes
from jaxsur.samplers.importance.many_weighted import Family, one_by_one
from jaxsur.samplers.mcmc import equationwise, gibbs
from jaxsur.samplers.mcmc.interweaving import Interweaving

METHODS = tuple(dict.fromkeys((*SUR._methods, *SEM._methods, *_SAMPLERS)))


class Route(NamedTuple):
    method: str
    job: Any  # for "dmc" a `Family` and its arguments, and otherwise `Chains`
    reason: str = ""


_FIXED = Family(many_modes.schemes)
_DRIFTING = Family(partial(one_by_one, drifting.first_scheme), drifting._complete)


def route(model: Any, method: str) -> Route | None:
    """None for a model and method that only a single fit serves, or that it must refuse."""
    if isinstance(model, SUR | SEM):
        return _system(model, method)
    if isinstance(model, TVP):
        space = model._space
        if method == "dmc" or (method == "auto" and space.dimension <= _MOST_WEIGHTED):
            return Route("dmc", (_DRIFTING, space))
        if method in ("auto", "gibbs"):
            reason = f"{space.dimension} variance parameters are too many to weight"
            return Route("gibbs", Chains(Interweaving(), (space,)), reason * (method == "auto"))
    if isinstance(model, SparseSUR) and method in ("auto", "gibbs"):
        from jaxsur.samplers.selection.collapsed_gibbs import prepare

        kernel, plan = prepare(model._selection)
        starts = tuple((model._selection._replace(full=np.float64(full)), plan) for full in (0, 1))
        return Route("gibbs", Chains(kernel, starts, vectorise=False))
    return None


def _system(model: SUR | SEM, method: str) -> Route | None:
    posterior, reason = model._posterior, ""
    if isinstance(model.prior, RecursiveConjugate) or isinstance(posterior.errors, Feedback):
        return None
    if method != "dmc" and equationwise.applies(posterior):
        return None  # one such model fills a core
    if isinstance(model, SUR) and method in ("auto", "dmc"):
        if method == "dmc" or not getattr(posterior.errors, "persistent", False):
            return Route("dmc", (_FIXED, posterior))
        method, reason = "gibbs", "the errors may have a unit root"
    if method == "gibbs":
        return Route("gibbs", Chains(gibbs.Gibbs(), (gibbs.prepared(posterior),)), reason)
    return None


def quiet(model: Any) -> bool:
    """Whether a fit of healthy weighted draws has no warning, so that it can be built later."""
    if type(model) is not SUR or model._cautions:
        return False
    return not getattr(model._posterior.errors, "persistent", False)
